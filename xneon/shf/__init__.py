"""Private: the code behind ``Dataset.shf``.

``_accessor`` has the public methods. From a plate's voltage to its flux, the work is done by
``_plate`` (its constants), ``_selfcalibration`` (its heating pulses) and ``_flux``. From that flux
to the one at the surface, it is done by ``_soil`` and ``_surface``.
"""
