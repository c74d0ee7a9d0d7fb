"""Knowledge and maps for a Lightning component: given directly, or offered by the DataModule."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from dicali.core.knowledge.sources import KnowledgeTable, as_knowledge_table
from dicali.core.map import CalibrationMap, ChannelMap
from dicali.support.aliases import KnowledgeSource
from dicali.support.arguments import require_known

#: In place of a knowledge, this means "use ``trainer.datamodule.knowledge``".
FROM_DATAMODULE = "datamodule"


def is_deferred(source: KnowledgeSource) -> bool:
    return isinstance(source, str) and source == FROM_DATAMODULE


def given_knowledge(source: KnowledgeSource) -> KnowledgeTable | None:
    """The knowledge, or None if it is to come from the DataModule."""
    return None if is_deferred(source) else as_knowledge_table(source)


def offered_by(datamodule: object) -> KnowledgeSource:
    offered = getattr(datamodule, "knowledge", None)
    if offered is None:
        raise ValueError(
            f"The knowledge was to come from the DataModule, but {type(datamodule).__name__} has "
            "no attribute 'knowledge'. Add one, or pass the knowledge itself."
        )
    return offered


def offered_knowledge(datamodule: object) -> KnowledgeTable:
    return as_knowledge_table(offered_by(datamodule))


def parse_channels(channels: Sequence[str] | None) -> list[str] | None:
    if channels is None:
        return None
    names = [] if isinstance(channels, str) else [str(name) for name in channels]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"channels is {channels!r}. List a different name for each variable.")
    return names


def knowledge_by_channel(
    source: KnowledgeSource, channels: Sequence[str] | None
) -> dict[str | None, Any]:
    """The knowledge of each channel that is calibrated. With no channels, the one key is None."""
    if source is None:
        return dict.fromkeys(channels) if channels else {None: None}
    if channels is None:
        return {None: as_knowledge_table(source)}
    given = source.items() if isinstance(source, Mapping) else []
    named = {str(name): entry for name, entry in given if entry is not None}
    if not named:
        raise ValueError(
            f"With channels, knowledge is by name, as in {{{channels[0]!r}: knowledge}}. A "
            "channel that it leaves out passes through."
        )
    require_known(named, channels, "one of channels")
    return {name: as_knowledge_table(named[name]) for name in channels if name in named}


def knowledge_argument(by_channel: Mapping[str | None, KnowledgeTable | None]) -> KnowledgeSource:
    """The inverse of ``knowledge_by_channel``."""
    if not any(by_channel.values()):
        return None
    return by_channel.get(None, by_channel)


def given_map(
    source: KnowledgeSource, channels: Sequence[str] | None, axis: int | None
) -> CalibrationMap:
    """From a map or a path, or with channels also from a mapping of these by name."""
    if isinstance(source, str | os.PathLike):
        source = CalibrationMap.load(source)
    if channels is not None and isinstance(source, Mapping):
        require_known(source, channels, "one of channels")
        maps = {name: given_map(entry, None, None) for name, entry in source.items()}
        return ChannelMap(channels, maps, 1 if axis is None else axis)
    if not isinstance(source, CalibrationMap):
        raise TypeError(f"map is a {type(source).__name__}. Give a CalibrationMap, or its path.")
    map_channels = source.channels if isinstance(source, ChannelMap) else None
    if map_channels != channels:
        raise ValueError(
            f"The map has the channels {map_channels}, but the callback has {channels}. Give the "
            "callback the same, or give it {name: map} for its own."
        )
    return source


def maps_by_channel(fitted: CalibrationMap) -> Mapping[Any, CalibrationMap]:
    return fitted.maps if isinstance(fitted, ChannelMap) else {None: fitted}
