"""The inputs of the surface flux: their units, names and plausible values."""

from dataclasses import replace

from xneon.catalog._quantities import Kind, names

FLUX = Kind(
    "soil heat flux",
    "W m-2",
    (
        "downward_heat_flux_in_soil",
        "upward_heat_flux_in_soil",
        "upward_heat_flux_at_ground_level_in_soil",
    ),
    names("soil_heat_flux shf shfmean g g_plate ground_heat_flux"),
    ("W m-2",),
    plausible=(-1000, 1000),
)
TEMPERATURE = Kind(
    "soil temperature",
    "K",
    ("soil_temperature",),
    names("soil_temperature soil_temp soiltemp tsoil t_soil ts tsl tcav"),
    ("degC", "K", "degF"),
    plausible=(200, 370),
    positive=True,
)
DEPTH = Kind(
    "depth of the plate",
    "m",
    ("depth",),
    names("depth plate_depth"),
    ("m", "cm", "mm"),
    plausible=(-1, 1),
    plain_units="m",
)
HEAT_CAPACITY = Kind(
    "volumetric heat capacity",
    "J m-3 K-1",
    names=names("heat_capacity soil_heat_capacity volumetric_heat_capacity"),
    usual_units=("J m-3 K-1", "MJ m-3 K-1", "kJ m-3 K-1"),
    plausible=(5e4, 5e6),
    positive=True,
    plain_units="J m-3 K-1",
)
BULK_DENSITY = Kind(
    "bulk density",
    "kg m-3",
    names=names("bulk_density soil_bulk_density dry_bulk_density"),
    usual_units=("kg m-3", "g cm-3"),
    plausible=(20, 2700),
    positive=True,
    plain_units="kg m-3",
)
SPECIFIC_HEAT = Kind(
    "specific heat of dry soil",
    "J kg-1 K-1",
    usual_units=("J kg-1 K-1", "kJ kg-1 K-1"),
    plausible=(500, 2500),
    positive=True,
    plain_units="J kg-1 K-1",
)
WATER = Kind(
    "soil water content",
    "1",
    ("volume_fraction_of_condensed_water_in_soil",),
    names("water_content soil_water_content soil_moisture swc vwc"),
    ("m3 m-3", "percent"),
    plausible=(-0.05, 1),
    plain_units="1",
)
# Peat holds several times its own mass.
WATER_BY_MASS = replace(WATER, usual_units=("kg kg-1", "percent"), plausible=(-0.05, 10))
