"""Where a module's values are. Whatever reads a LightningModule does so through ``reader``.

``steps`` stands in for a step, and records what a submodule returns. ``batches`` picks the targets,
groups and weights out of a batch before the step runs. ``reader`` joins the two, with ``layout`` to
say which axes hold the variables and the leads, and ``units`` to unscale them. Its results stay on
their device. ``axes`` lays groups and weights against them, and ``outputs`` puts new values back.
"""
