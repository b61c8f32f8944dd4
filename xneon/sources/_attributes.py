"""The attributes in which an uncertainty keeps what a later call must know of it."""

# The name under which a component was declared, and the data sheet that it is from.
SOURCE_NAME = "source_name"
SENSOR = "sensor"
# The variables that have one error in common.
SHARED_BY = "shared_by"
# The dimensions longer than 1 that its variable had, as JSON. Another holds other sites.
DECLARED_ALONG = "declared_along"
# The one number that was declared, with its units, against which arithmetic on it shows.
DECLARED_VALUE = "declared_value"
# The units that a number without any was taken to be in.
UNITS_ASSUMED = "units_assumed"
# The seconds between the values whose random errors are independent.
RANDOM_STEP = "random_step_seconds"
# The inputs whose errors are not in it, here or in an earlier call.
PARTIAL = "partial_without"
# A plain plate's flux times this is the part of its total uncertainty that deflection gives.
DEFLECTION_SHARE = "deflection_uncertainty_share"
