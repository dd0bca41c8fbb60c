"""A `Protocol` message as the content of a protocol file, so that it is checked exactly as a file is."""

from typing import Any

from google.protobuf.message import Message

from leeway.model.choices import Axes
from leeway.protocols.file import FORMAT
from leeway.service.goals import objective_text, text_of_goal
from leeway.support.errors import InputError
from leeway.support.toml_file import TomlFile
from leeway.v1 import protocol_pb2 as wire
from leeway.v1.enums import from_message

Content = dict[str, Any]


def protocol_file(protocol: wire.Protocol) -> TomlFile:
    return TomlFile(protocol.name or "in the task", "protocol", _protocol(protocol))


def _protocol(protocol: wire.Protocol) -> Content:
    if len({role.name for role in protocol.roles}) < len(protocol.roles):
        raise InputError("Two roles of the protocol have the same name. Give each its own.")
    error = protocol.setup_error
    return {
        "format": FORMAT,
        "name": protocol.name or "custom",
        "fractions": protocol.fractions,
        **({"probability": protocol.probability} if protocol.HasField("probability") else {}),
        "setup_error": _table(error) | {"axes": from_message(Axes, error.axes) or Axes.ALL},
        "tolerance": _table(protocol.tolerance),
        "beams": _table(protocol.beams),
        "roles": {role.name: _role(role) for role in protocol.roles},
    }


def _role(role: wire.Role) -> Content:
    content = _table(role, without=("name", "goals", "implied", "objectives"))
    switched_off = {field.name: False for field in role.implied.DESCRIPTOR.fields if field.name != "off"}
    content["implied"] = (switched_off if role.implied.off else {}) | _table(role.implied, without=("off",))
    try:
        content["goals"] = list(map(_goal, role.goals))
        if role.HasField("objectives"):
            content["objectives"] = list(map(_objective, role.objectives.items))
    except InputError as cause:
        raise InputError(f'In the role "{role.name:.80}": {cause}') from None
    return content


def _goal(goal: wire.Goal) -> Content:
    settings = _table(goal, without=("metric", "argument", "bound", "limit", "relative", "text"))
    return {"goal": text_of_goal(goal), **settings}


def _objective(objective: wire.Objective) -> Content:
    settings = _table(objective, without=("metric", "argument", "relative", "text"))
    return {"metric": objective_text(objective), **settings}


def _table(message: Message, without: tuple[str, ...] = ()) -> Content:
    """The fields that are set, under their own names. A vector's or a rotation's name gains its unit."""
    content: Content = {}
    for field, value in message.ListFields():
        if field.name in without:
            continue
        if isinstance(value, wire.Vector):
            content[f"{field.name}_mm"] = [value.x_mm, value.y_mm, value.z_mm]
        elif isinstance(value, wire.Rotation):
            content[f"{field.name}_deg"] = [value.x_deg, value.y_deg, value.z_deg]
        elif field.is_repeated:
            content[field.name] = [_table(entry) if isinstance(entry, Message) else entry for entry in value]
        else:
            content[field.name] = value
    return content
