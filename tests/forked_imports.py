"""What every `ForkedCommand` finds imported. No test imports this, since it hides Dask."""

import gc
import importlib

from shakemesh.cli.cluster import hide_dask

hide_dask()  # as the command does, before xarray is imported
gc.disable()
importlib.import_module("shakemesh.live.service")
gc.freeze()
gc.enable()
