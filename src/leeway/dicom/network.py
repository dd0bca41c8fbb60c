"""What the storage node and the sender share."""

import logging

from pydicom.uid import UID
from pynetdicom import AE

from leeway.support.errors import InputError

_TIMEOUT_S = 60


def checked_title(title: str, option: str) -> str:
    if not (0 < len(title.strip()) <= 16 and title.isascii() and title.isprintable() and "\\" not in title):
        raise InputError(f'"{title}" in {option} is no AE title. Use 1 to 16 ASCII characters, without a backslash.')
    return title.strip()


def class_in_words(sop_class: UID) -> str:
    return f"the vendor's private SOP class {sop_class}" if sop_class.is_private else sop_class.name


def application_entity(title: str, option: str) -> AE:
    logging.getLogger("pynetdicom").setLevel(logging.CRITICAL + 1)  # its messages can quote a dataset
    entity = AE(checked_title(title, option))
    entity.connection_timeout = 10
    entity.acse_timeout = entity.dimse_timeout = entity.network_timeout = _TIMEOUT_S
    return entity
