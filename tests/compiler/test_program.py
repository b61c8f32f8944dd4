"""The compiler on plain arrays, against derivatives worked out by hand."""

import numpy as np
import pytest
import xarray as xr
from llvmlite import binding

import xneon
from xneon.compiler._machine_code import compile_program
from xneon.compiler._program import Alarm, Program, gradient, interpret
from xneon.compiler._trace import Trace


@pytest.mark.parametrize("build", [interpret, lambda program: compile_program(program, (False,))])
def test_value_derivative_and_alarm(build):
    graph = Trace()
    x = graph.variable(graph.input(0))
    y = np.exp(-x) * np.sqrt(x)
    (slope,) = gradient(y, [x])
    run = build(Program({"y": y}, {}, [slope], [Alarm(x < 0, "negative"), Alarm(x > 2, "large")]))
    values, outputs = np.linspace(0.1, 3, 50), np.empty((2, 50))
    assert run([values], list(outputs)) == 0b10
    expected = np.exp(-values) * np.sqrt(values)
    np.testing.assert_allclose(outputs, [expected, expected * (0.5 / values - 1)], rtol=1e-12)


def test_no_pointer_has_a_type(monkeypatch):
    """llvmlite has announced the end of typed pointers."""
    texts, parse = [], binding.parse_assembly
    monkeypatch.setattr(binding, "parse_assembly", lambda text: texts.append(text) or parse(text))
    ds = xr.Dataset({"x": ("n", np.ones(100_001), {"units": "m"})})
    result = xneon.derive(ds, lambda x, y: x * 1.234 + y, name="z", units="m", inputs={"y": "1 m"})
    np.testing.assert_allclose(result.z, 2.234)
    assert " ptr " in texts[0] and "*" not in texts[0]
