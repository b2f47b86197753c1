"""Where on a Bluetooth LE device the samples are, and what makes it send them."""

from dataclasses import dataclass

from bleak.backends.service import BleakGATTServiceCollection
from bleak.uuids import normalize_uuid_str

from streamgait.errors import StreamgaitError, UsageError
from streamgait.naming.spellings import listed


@dataclass(frozen=True)
class Profile:
    """`start` and `stop` are written to `control`. An empty `wire` is left to be recognised."""

    samples: str
    wire: str = ""
    control: str = ""
    start: bytes = b""
    stop: bytes = b""


_DOT = "1517{}-4947-11e9-8646-d663bd873d93"
PROFILES = (
    # Nordic's UART service: its TX characteristic.
    Profile("6e400003-b5a3-f393-e0a9-e50e24dcca9e"),
    # WitMotion's SDK for the BWT901BLE5.0. Its base differs from the standard one by a digit.
    Profile("0000ffe4-0000-1000-8000-00805f9a34fb", "witmotion-ble"),
    # Movella's DOT BLE Service Specification, revision C: rate quantities, as a medium payload.
    Profile(_DOT.format(2003), "dot", _DOT.format(2001), bytes([1, 1, 21]), bytes([1, 0, 21])),
)
_HOUSEKEEPING = {normalize_uuid_str(short) for short in ("2a05", "2a19")}
"""Service Changed and Battery Level notify, and hold no samples."""


def full_uuid(text: str) -> str:
    try:
        return normalize_uuid_str(text.removeprefix("0x"))
    except ValueError:
        raise UsageError(f"?char={text}: write a UUID, of 4 or 32 hex digits") from None


def profile_of(services: BleakGATTServiceCollection, wanted: str | None) -> Profile:
    """That of the wanted characteristic, a known maker's, or the only one that notifies."""
    notifying = [
        own.uuid
        for own in services.characteristics.values()
        if {"notify", "indicate"} & set(own.properties) and own.uuid not in _HOUSEKEEPING
    ]
    offered = [uuid for uuid in notifying if wanted in (None, uuid)]
    if known := next((profile for profile in PROFILES if profile.samples in offered), None):
        return known
    if len(offered) == 1:
        return Profile(offered[0])
    if not notifying:
        raise StreamgaitError("nothing on it notifies; have its firmware notify the samples")
    raise StreamgaitError(f"add ?char=UUID for the one that holds the samples: {listed(notifying)}")
