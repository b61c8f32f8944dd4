"""Private: the code behind ``Dataset.tgas``.

``_accessor`` has the public methods. ``_convert`` finds the state of the air that a model of
``_models`` needs, and evaluates the model. ``_analyzer`` and ``_particles`` each hold one topic.
"""
