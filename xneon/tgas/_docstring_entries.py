"""The parameters and references that several methods of ``.tgas`` share in their docstrings."""

TGAS_ENTRIES = {
    "pressure": """
        pressure : str, xarray.DataArray or pint.Quantity, optional
            The air pressure: a variable's name, or a value such as ``"83.5 kPa"`` or
            ``"83.5 +/- 0.03 kPa"``. By default it is found in the Dataset, or computed from the CF
            ``formula_terms`` of a weather model's levels.
        """,
    "enhancing_pressure": """
        pressure : str, xarray.DataArray or pint.Quantity, optional
            The air pressure, for the enhancement factor: a variable's name, or a value such as
            ``"83.5 kPa"``. By default it is found in the Dataset. If there is none, 101325 Pa is
            taken, and recorded in the result's attribute ``assumed_pressure``.
        """,
    "temperature": """
        temperature : str, xarray.DataArray or pint.Quantity, optional
            The air temperature: a variable's name, or a value such as ``"12 degC"``. By default it
            is found in the Dataset.
        """,
    "humidity": """
        humidity : str, xarray.DataArray, pint.Quantity or False, optional
            Any measure of the air's humidity: a variable's name, or a value such as
            ``"60 percent"``. False stands for dry air. By default it is found in the Dataset.
        """,
    "over": """
        over : {"water", "ice", "auto", "mixed"}, optional
            The phase that saturation is taken over, for a humidity that lacks the attribute
            ``saturation_phase``. ``"auto"`` is ice below 0 degC, and ``"mixed"`` blends the two
            from 250.16 to 273.16 K. By default it is ``"auto"``, with a warning if there are
            values below freezing.
        """,
    "formula": """
        formula : str, default "buck1981"
            The formula for the saturation vapour pressure: ``"buck1981"``, ``"sonntag1990"``,
            ``"alduchov1996"`` or ``"ifs"``, or for the cold ``"murphy2005"`` or ``"hardy1998"``.
        """,
    "source": """
        source : str, optional
            The quantity that ``variable`` holds, such as ``"dry_mole_fraction"``, if its metadata
            do not tell or are wrong.
        """,
    "gas": """
        gas : str or xneon.Gas, optional
            The gas that ``variable`` holds: a formula or a name in any letter case, or a
            :class:`xneon.Gas`. By default the variable's metadata tell.
        """,
    "NEON_trace_gas": """
        NEON Algorithm Theoretical Basis Document: Terrestrial Trace Gas Unit Conversions.
        NEON.DOC.000852, revision B.
        """,
    "Buck": """
        Buck, A. L. (1981). New equations for computing vapor pressure and enhancement factor.
        Journal of Applied Meteorology, 20, 1527-1532.
        """,
    "RTTOV": """
        Vidot, J. and Hocking, J. (2022). Note on RTTOV unit conversions for gases, clouds and
        aerosols.
        """,
    "Zhou": """
        Zhou, X. et al. (2021). Based on atmospheric physics and ecological principle to assess the
        accuracies of field CO2/H2O measurements from infrared gas analyzers in closed-path
        eddy-covariance systems. Earth and Space Science, 8, doi:10.1029/2021EA001763.
        """,
}
