"""What the inputs mean, from their names and metadata alone.

``meaning`` says what each coordinate is. ``cells``, ``times`` and ``units`` match the two inputs
to each other, ``reference`` puts the reference on the predictions' cells, and ``labels`` numbers
the groups. ``forecasts`` finds a start and a lead, and ``stations`` unfolds ragged arrays.
``nearest`` moves the predictions to other cells, or to those that ``table_places`` finds.
"""
