"""Planning on a Leeway server. Importing this loads none of the numerical libraries.

The names exported here are public; every submodule is internal.
"""

from leeway.client.client import Client
from leeway.support.errors import ServiceError

__all__ = ["Client", "ServiceError"]
