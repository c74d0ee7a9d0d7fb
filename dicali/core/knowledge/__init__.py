"""The known distribution: its class, mixture, bounds and sources."""

from dicali.core.knowledge.distribution import Knowledge as Knowledge
