"""The known distribution.

``sources`` turns what a user gives into a ``Knowledge``, the class in ``distribution``. For
samples, ``fitting`` finds the ``bounds`` and the quantiles, and ``em`` fits the ``mixture``. The
algorithm takes many groups' knowledge as one ``stack`` of arrays.
"""

from dicali.core.knowledge.distribution import Knowledge as Knowledge
