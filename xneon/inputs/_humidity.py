"""Finds the humidity, of whichever kind, and the phase that it refers to."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

from xneon._errors import InputError, check_choice
from xneon.catalog._gases import H2O, Gas
from xneon.catalog._quantities import GAS_KINDS
from xneon.inputs._call_inputs import Argument, Inputs, LocatedVariable
from xneon.inputs._operand import Operand
from xneon.meaning._gas_identity import held_gas
from xneon.physics._gas import QUANTITIES, SATURATION_QUANTITIES
from xneon.physics._saturation import PHASES

HumidityArgument: TypeAlias = "Argument | Literal[False] | None"


class Humidity(NamedTuple):
    operand: Operand
    quantity: str


class PhaseChoice(NamedTuple):
    """The phase of saturation; ``guessed`` if neither an attribute nor ``over=`` gave it."""

    over: str = "auto"
    guessed: bool = False


PHASE_WARNING = (
    "There are values below freezing, and nothing says whether saturation is over water or ice. "
    'Ice was taken there (over="auto"), but most instruments and models mean over="water". '
    "Pass over=, or set the attribute saturation_phase."
)


def phase_of(operand: Operand | None, quantity: str, over: str | None) -> PhaseChoice:
    """A variable's own phase, else ``over``, else auto."""
    if over is not None:
        check_choice("over", over, PHASES)
    if quantity not in SATURATION_QUANTITIES:
        return PhaseChoice()
    own = None if operand is None else operand.attrs.get("saturation_phase")
    if operand is not None and own is not None:
        check_choice(f"The attribute of {operand.name!r} saturation_phase", own, PHASES)
    phase = own or over
    if phase == "mixed" and quantity == "dew_point":
        raise InputError(
            "A dew point cannot be over the mixed phase. Use over='water', 'ice' or 'auto', and "
            "give a mixed relative humidity the attribute saturation_phase='mixed'."
        )
    return PhaseChoice(phase or "auto", guessed=phase is None)


def gas_variables(inputs: Inputs) -> Iterator[dict[Gas, list[LocatedVariable]]]:
    """The variables that hold a gas, in groups: those with the strongest evidence first."""
    for group in inputs.search.by_rank:
        found: dict[Gas, list[LocatedVariable]] = defaultdict(list)
        for name in group:
            if gas := held_gas(inputs.search.candidates[name].attrs):
                found[gas].append(inputs.peek(name))
        yield found


def best_of(
    inputs: Inputs,
    gas: Gas,
    variables: list[LocatedVariable],
    remedy: str,
    first: str | None = None,
) -> tuple[str, str] | None:
    """The name and quantity of the preferred variable. Undecidable ones are passed over.

    ``remedy`` is a template, with ``name`` and ``quantity``, for how to settle a tie.
    """
    by_quantity: dict[str, list[str]] = defaultdict(list)
    for located in variables:
        try:
            by_quantity[located.identify(gas=gas).quantity].append(located.name)
        except InputError:
            continue
    for quantity in (first, *QUANTITIES):
        if quantity in by_quantity:
            label = f"{gas.name} {GAS_KINDS[quantity].label}"
            names = by_quantity[quantity]
            choice = remedy.format(name=names[0], quantity=quantity)
            name = inputs.search.choose(names, label, choice, inputs.dims)
            return str(name), quantity
    return None


def search_humidity(inputs: Inputs, first: str | None = None) -> tuple[str, str] | None:
    """The name and quantity of the Dataset's best humidity; ``first`` is the kind to prefer."""
    for step in gas_variables(inputs):
        if found := best_of(inputs, H2O, step[H2O], "humidity={name!r}", first):
            return found
    return None


def find_humidity(
    inputs: Inputs, given: HumidityArgument, *, first: str | None = None
) -> Humidity | None:
    """The humidity as given, else as found. None stands for dry air, which must be asked for."""
    if given is False:
        return None
    if given is not None:
        located = inputs.locate(given, "humidity")
        quantity = located.identify(gas=H2O, as_humidity=True).quantity
    elif found := search_humidity(inputs, first):
        located, quantity = inputs.locate(found[0], "humidity"), found[1]
    else:
        raise _no_humidity(inputs)
    return Humidity(inputs.read(located, GAS_KINDS[quantity]), quantity)


def _no_humidity(inputs: Inputs) -> InputError:
    unclear = ""
    for located in (located for step in gas_variables(inputs) for located in step[H2O]):
        try:
            located.identify(gas=H2O, as_humidity=True)
        except InputError as error:
            unclear = f" {located.name!r} was passed over: {error}"
            break
    return InputError(
        "No humidity was found. Pass humidity= (a variable's name, or a constant such as "
        f"'5 degC' or '60 percent'), or humidity=False for dry air.{unclear}"
    )
