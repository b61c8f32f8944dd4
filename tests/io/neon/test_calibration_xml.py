import numpy as np
import pytest

import xneon


def entry(tag, name, value, units=""):
    return f"<{tag} {units}><Name>{name}</Name><Value>{value}</Value></{tag}>"


def coefficient(name, value):
    return entry("CalibrationCoefficient", name, value)


GAIN = coefficient("CVALA1", 1.001)
XML = f"""<?xml version="1.0" encoding="UTF-8"?>
<CalVal>
  <DATA><AsReceived>{coefficient("CVALA1", 7)}</AsReceived></DATA>
  <StreamCalVal>
    <ActivityTimeRange><StartTime>2001-01-01T00:00:00</StartTime></ActivityTimeRange>
    {coefficient("CVALA2", "-2e-6")}{GAIN}{coefficient("CVALR1", 1)}
    {entry("Uncertainty", "U_CVALA1", 0.024, 'units="kPa"')}
    {entry("Uncertainty", "U_CVALA3", 0.23, 'units="hPa"')}
    <CertificateNumber>42</CertificateNumber>
  </StreamCalVal>
  <ValidTimeRange>
    <StartTime>2019-11-25T21:21:03.2404</StartTime><EndTime>2021-01-01T00:00:00</EndTime>
  </ValidTimeRange>
</CalVal>"""


def test_a_real_file(data):
    found = xneon.read_calibration(data / "neon" / "other" / "hygrometer_calibration.xml")
    assert (found.c0, found.c1, found.c2) == (-0.010148, 1.005897, 0)
    assert (found.certificate, found.suspect) == (157554, False)
    assert found.start == np.datetime64("2018-11-01T06:50:25.1338")
    assert found.end == np.datetime64("2020-07-02T06:50:25")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_field(tmp_path, encoding):
    text = XML.replace("UTF-8", "UTF-16") if encoding == "utf-16" else XML
    (tmp_path / "c.xml").write_text(text, encoding)
    found = xneon.read_calibration(str(tmp_path / "c.xml"))
    assert (found.c0, found.c1, found.c2) == (0, 1.001, -2e-6)
    assert (found.measurement_uncertainty, found.mean_uncertainty) == pytest.approx((0.024, 0.023))
    assert found.start == np.datetime64("2019-11-25T21:21:03.2404")
    assert (found.certificate, found.suspect) == (42, True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</CalVal>", "", "malformed"),
        (XML, "", "malformed"),
        (XML, "<html/>", "root element is <html>"),
        ("<CalVal>", '<!DOCTYPE CalVal [<!ENTITY gain "1">]><CalVal>', "entities"),
        ("<CalVal>", '<!DOCTYPE CalVal [<!ENTITY gain SYSTEM "gain.txt">]><CalVal>', "entities"),
        ("<DATA>", "<StreamCalVal/><DATA>", "2 <StreamCalVal>"),
        ("1.001", "1,001", "CVALA1 is '1,001'"),
        (GAIN, GAIN + coefficient("CVALA1", 2), "two values for CVALA1"),
        (GAIN, GAIN + coefficient("CVALA3", 2), "CVALA3"),
        (">CVALA", ">CVALB", "none of the coefficients"),
        (">42<", ">x<", "CertificateNumber"),
        ("2021-01-01T00:00:00", "", "no ValidTimeRange/EndTime"),
        ("2021-01-01T00:00:00", "never", "never"),
        ("2021-01-01", "2018-01-01", "not after its start"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(tmp_path, old, new, message):
    (tmp_path / "bad.xml").write_text(XML.replace(old, new))
    with pytest.raises(xneon.InputError, match=rf"bad\.xml.*{message}"):
        xneon.read_calibration(tmp_path / "bad.xml")


def test_a_missing_file(tmp_path):
    with pytest.raises(xneon.InputError, match=r"none\.xml"):
        xneon.read_calibration(tmp_path / "none.xml")
