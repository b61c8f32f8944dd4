"""A heat flux plate. Equation numbers are those of NEON.DOC.000814."""

from xneon.physics._constants import Values


def response(at_start: Values, at_peak: Values, at_end: Values, heated_share: Values) -> Values:
    """Eq. 1: the voltage that the pulse adds to a straight baseline from t0 to tc.

    ``heated_share`` is (t180 - t0) / (tc - t0).
    """
    return at_peak - ((at_end - at_start) * heated_share + at_start)


def in_situ_sensitivity(
    response: Values, current_voltage: Values, film: Values, shunt: Values, area: Values
) -> Values:
    """Eq. 2, in V per W m-2: half of the film's heat passes through the plate."""
    return 2 * response * shunt**2 * area / (current_voltage**2 * film)


def heat_flux(voltage: Values, sensitivity: Values) -> Values:
    """Eq. 3."""
    return voltage / sensitivity


def heater_failed(at_start: Values, at_peak: Values, at_end: Values, d: Values) -> Values:
    """Eq. 6. No rise at all is a failure too, which the equation misses where nothing drifts."""
    rise = at_peak - at_start
    return (rise < d * abs(at_end - at_start)) | (rise <= 0)


def logger_uncertainty(voltage: Values, relative: Values, offset: Values) -> Values:
    """Eq. 10, 27 and 31, for voltages of either sign."""
    return relative * abs(voltage) + offset


def deflection(soil: Values, thickness: Values, diameter: Values, conductivity: Values) -> Values:
    """Philip (1961): the flux through a round plate over that in soil of some conductivity."""
    return 1 / (1 - 1.92 * thickness / diameter * (1 - soil / conductivity))
