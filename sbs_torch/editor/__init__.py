"""``sbs edit``: the ``page``, its local ``server``, and the ``workspace`` of takes behind it."""
