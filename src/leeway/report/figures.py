"""What all figures share."""

import base64
import io
from collections.abc import Iterable

from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct with every common kind of colour blindness.
COLOURS = ("#d55e00", "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#7a5195", "#8c6d31")
_BODY_COLOUR = "#777777"


def role_colours(roles: Iterable[str]) -> dict[str, str]:
    return {role: _BODY_COLOUR if role == "body" else COLOURS[n % len(COLOURS)] for n, role in enumerate(roles)}


def as_data_url(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
