import subprocess
import sys

from pipelines.service import lean_imports

SCRIPT = """
import gc, runpy, sys, types
import numpy as np, xarray as xr

lean = runpy.run_path(sys.argv[1])
hidden = {"dask.array", *lean["UNUSED_OF_SCIPY"]}
lean["start_xarray_without_dask_arrays"]()
lean["start_pyomo_without_statistics"]()
array = xr.DataArray(np.arange(4.0), {"time": np.arange(4).astype("M8[ns]")})
assert array.where(array > 0).sel(time=array["time"][2:]).mean() == 2.5
assert "pyomo.common.dependencies" in sys.modules
import pyomo.core
assert not hidden & set(sys.modules), "they were loaded all the same"
gc.collect()
assert not [each for each in gc.get_objects() if type(each) is types.ModuleType and each.__name__ in hidden], "kept"

from pyomo.common.dependencies import scipy
assert scipy.spatial.distance.euclidean([0, 0], [3, 4]) == 5
assert array.chunk(2).sum().compute() == 6
"""


def test_the_hidden_modules_stay_unloaded_leave_no_stand_in_and_work_when_they_are_wanted():
    ran = subprocess.run([sys.executable, "-c", SCRIPT, lean_imports.__file__], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
