"""Knowledge for a Lightning component: given directly, or offered by the DataModule."""

from typing import Any

from dicali.core.knowledge.sources import KnowledgeTable, as_knowledge_table

#: In place of a knowledge, this means "use ``trainer.datamodule.knowledge``".
FROM_DATAMODULE = "datamodule"


def given_knowledge(source: Any) -> KnowledgeTable | None:
    """The knowledge, or None if it is to come from the DataModule."""
    deferred = isinstance(source, str) and source == FROM_DATAMODULE
    return None if deferred else as_knowledge_table(source)


def offered_knowledge(datamodule: Any) -> KnowledgeTable:
    offered = getattr(datamodule, "knowledge", None)
    if offered is None:
        raise ValueError(
            f"The knowledge was to come from the DataModule, but {type(datamodule).__name__} has "
            "no attribute 'knowledge'. Add one, or pass the knowledge itself."
        )
    return as_knowledge_table(offered)
