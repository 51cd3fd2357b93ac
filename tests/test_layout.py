"""The shape of the source, as far as the import contracts cannot state it."""

import graphlib

import grimp

LAYERS_WITH_TOPICS = ("onceward.model", "onceward.decisions", "onceward.runtime")


def test_no_modules_of_a_layer_import_each_other_in_a_circle():
    graph = grimp.build_graph("onceward", cache_dir=None)
    for layer in LAYERS_WITH_TOPICS:
        modules = graph.find_descendants(layer)
        imports = {
            each: graph.find_modules_directly_imported_by(each) & modules for each in modules
        }
        # This raises `CycleError`, which names the circle.
        assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(modules) > 10
