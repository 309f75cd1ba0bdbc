import grimp
import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import shakemesh


def test_no_modules_import_each_other_in_a_circle_even_for_annotations():
    graph = grimp.build_graph("shakemesh", exclude_type_checking_imports=False, cache_dir=None)
    names = sorted(graph.modules)
    number = {name: index for index, name in enumerate(names)}
    pairs = [
        (number[name], number[imported])
        for name in names
        for imported in graph.find_modules_directly_imported_by(name)
    ]
    assert len(pairs) > len(names)
    imports = coo_array((np.ones(len(pairs)), np.transpose(pairs)), shape=(len(names), len(names)))
    groups = connected_components(imports, connection="strong")[1]
    assert np.array(names)[np.bincount(groups)[groups] > 1].tolist() == []


@pytest.mark.parametrize("package", [shakemesh, shakemesh.site])
def test_a_star_import_gives_each_public_name_and_nothing_else(package):
    found = {}
    exec(f"from {package.__name__} import *", found)
    del found["__builtins__"]
    assert sorted(found) == dir(package)
    assert len(found) > 20
    assert not {"TYPE_CHECKING", "load_lazily", "site"} & set(found)
    assert not hasattr(package, "no_such_name")
