"""Eight arrays under a year of real weather, through pvlib (Anderson et al. 2023)."""

from pathlib import Path

import numpy as np
import pvlib

from benchmarks.corpus.families import problem

_WEATHER, _PLACE = pvlib.iotools.read_tmy3(Path(pvlib.__file__).parent / "data" / "723170TYA.CSV")
_WEATHER = _WEATHER[(_WEATHER.index.dayofyear % 7 == 0) & (_WEATHER["ghi"] > 0)]
_SUN = pvlib.solarposition.get_solarposition(
    _WEATHER.index, _PLACE["latitude"], _PLACE["longitude"]
)
_SKY = [_SUN[k].to_numpy() for k in ("apparent_zenith", "azimuth")]
_SKY += [_WEATHER[k].to_numpy(float) for k in ("dni", "ghi", "dhi")]
_HOURS, _QUARTERS = _WEATHER.index.hour.to_numpy(), _WEATHER.index.quarter.to_numpy()
_DEMAND = 14 + 10 * np.exp(-(((_HOURS - 8) / 1.5) ** 2)) + 16 * np.exp(-(((_HOURS - 17) / 2) ** 2))
_PRICES = np.linspace(0.8, 1.3, 8)  # of each roof


def rooftops(x: np.ndarray) -> np.ndarray:
    """The cost of the arrays and of the power that is bought. Each quarter needs its share."""
    tilt, azimuth, size = x.reshape(3, 8, 1)
    light = pvlib.irradiance.get_total_irradiance(tilt, azimuth, *_SKY)["poa_global"]
    heat = pvlib.temperature.faiman(light, _WEATHER["temp_air"].to_numpy())
    power = pvlib.pvsystem.pvwatts_dc(light, heat, size, -0.004).sum(0)
    used = np.minimum(power, _DEMAND)
    shares = np.bincount(_QUARTERS, used)[1:] / np.bincount(_QUARTERS, _DEMAND)[1:]
    cost = 0.12 * _PRICES @ size[:, 0] + (_DEMAND - used).mean()
    return np.array([cost, *(0.62 - shares), (power - _DEMAND).max() / 30 - 1])


PROBLEMS = [problem("rooftops", rooftops, [(0, 90)] * 8 + [(60, 300)] * 8 + [(0, 25)] * 8)]
