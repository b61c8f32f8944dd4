"""Finds the humidity, of whichever kind, and the phase that it refers to."""

from collections import defaultdict
from contextlib import suppress
from typing import Literal, NamedTuple, TypeAlias

from xneon._errors import InputError, check_choice
from xneon.catalog._gases import H2O, Gas
from xneon.catalog._limits import amount_of
from xneon.catalog._quantities import GAS_KINDS
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._located import LocatedVariable
from xneon.inputs._operand import Operand
from xneon.inputs._search import prefer
from xneon.meaning._gas_identity import held_gas
from xneon.physics._gas import QUANTITIES, SATURATION_QUANTITIES, SATURATION_TEMPERATURES, WET_BULB
from xneon.physics._saturation import PHASES

HumidityArgument: TypeAlias = "Argument | Literal[False] | None"


class Humidity(NamedTuple):
    operand: Operand
    quantity: str


class PhaseChoice(NamedTuple):
    """The phase of saturation. A guess has a ``doubt``, which is told if there is frost."""

    over: str = "auto"
    doubt: str = ""


_NO_PHASE = (
    "There are values below freezing, and nothing says whether saturation is over water or ice. "
    'Ice was taken there (over="auto"), but most instruments and models mean over="water". '
    "Pass over=, or set the attribute saturation_phase."
)


def phase_of(operand: Operand | None, quantity: str, over: str | None) -> PhaseChoice:
    """A variable's own phase, else ``over``, else auto."""
    if over is not None:
        check_choice("over", over, PHASES)
    if quantity not in SATURATION_QUANTITIES:
        return PhaseChoice(over or "auto")
    own = None if operand is None else operand.attrs.get("saturation_phase")
    if operand is not None and own is not None:
        check_choice(f"The attribute of {operand.name!r} saturation_phase", own, PHASES)
    phase = own or over
    if phase == "mixed" and quantity in SATURATION_TEMPERATURES:
        raise InputError(
            f"A {GAS_KINDS[quantity].label} cannot be over the mixed phase. Use over='water', "
            "'ice' or 'auto', and give a mixed relative humidity the attribute "
            "saturation_phase='mixed'."
        )
    return PhaseChoice(phase) if phase else PhaseChoice("auto", _NO_PHASE)


def gas_variables(inputs: Inputs) -> dict[Gas, list[LocatedVariable]]:
    """The variables that hold each gas, those with the strongest evidence first."""
    found: dict[Gas, list[LocatedVariable]] = defaultdict(list)
    for group in inputs.search.by_rank(inputs.search.candidates):
        for name in group:
            if gas := held_gas(inputs.search.candidates[name].attrs):
                found[gas].append(inputs.peek(name))
    return found


def best_of(
    inputs: Inputs,
    gas: Gas,
    variables: list[LocatedVariable],
    remedy: str,
    first: str | None = None,
    *,
    profile: bool = False,
) -> tuple[str, str] | None:
    """The name and quantity of the preferred variable. Undecidable ones are passed over.

    ``remedy`` settles a tie, once a name and the QUANTITY are put into it. With ``profile``, one
    that is aloft is preferred.
    """
    quantities = {}
    for located in variables:
        if "units" in located.variable.attrs:
            with suppress(InputError):
                quantities[located.name] = located.identify(gas=gas).quantity
    if not quantities:
        return None
    # A wet bulb is mostly worked out from another humidity, and a wick dries or freezes.
    quantities = {name: q for name, q in quantities.items() if q != WET_BULB} or quantities
    search, anchors = inputs.search, list(inputs.anchors)
    kinds = {name: amount_of(gas, quantity) for name, quantity in quantities.items()}
    places = search.at_one_place(kinds, anchors, "humidity", "humidity")
    if profile:
        places = prefer(places, lambda each: each.is_aloft)
    best = search.by_rank(places)[0]
    order = (first, *QUANTITIES)
    quantity = min((quantities[name] for name in best), key=order.index)
    equals = {name: places[name] for name in best if quantities[name] == quantity}
    label = f"{gas.name} {GAS_KINDS[quantity].label}"
    remedy = remedy.replace("QUANTITY", repr(quantity))
    return search.choose(equals, label, remedy, inputs.dims, anchors), quantity


def search_humidity(inputs: Inputs, first: str | None = None) -> tuple[str, str] | None:
    """The name and quantity of the Dataset's best humidity; ``first`` is the kind to prefer."""
    return best_of(inputs, H2O, gas_variables(inputs)[H2O], "humidity={!r}", first)


def find_humidity(
    inputs: Inputs, given: HumidityArgument, *, first: str | None = None, or_dry: bool = False
) -> Humidity | None:
    """The humidity as given, else as found. None stands for dry air, which must be asked for."""
    if given is False:
        return None
    if given is not None:
        located = inputs.locate(given, "humidity")
        quantity = located.identify(gas=H2O, as_humidity=True).quantity
    elif found := search_humidity(inputs, first):
        located, quantity = inputs.locate(found[0], "humidity"), found[1]
    elif or_dry:
        return None
    else:
        raise _no_humidity(inputs)
    operand = inputs.read(located, amount_of(H2O, quantity), skip_metadata_check=given is None)
    return Humidity(operand, quantity)


def expect_humidity(inputs: Inputs, given: HumidityArgument) -> None:
    inputs.expect(given, amount_of(H2O, "partial_pressure"), "humidity")


def _no_humidity(inputs: Inputs) -> InputError:
    unclear = ""
    for located in gas_variables(inputs)[H2O]:
        try:
            located.identify(gas=H2O, as_humidity=True)
        except InputError as error:
            unclear = f" {located.name!r} was passed over: {error}"
            break
    return InputError(
        "No humidity was found. Pass humidity= (a variable's name, or a constant such as "
        f"'5 degC' or '60 percent'), or humidity=False for dry air.{unclear}"
    )
