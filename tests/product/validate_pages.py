"""Put every block on a GRC canvas, and fail on any complaint but open ports, or on code that does not parse."""

import ast
import sys

from gnuradio import gr
from gnuradio.grc.core.platform import Platform

platform = Platform(name="test", prefs=gr.prefs(), version=gr.version(), version_parts=("3", "10", "0"))
platform.build_library()


def complaints(scene, **link):
    graph = platform.make_flow_graph()
    graph.import_data(platform.parse_flow_graph(platform.config.default_flow_graph))
    made = {}
    for key in (key for key in platform.blocks if key.startswith("nbaomp_")):
        name = key.removeprefix("nbaomp_")
        made[name] = graph.new_block(key)
        made[name].params["id"].set_value(name if made[name].is_variable else f"{name}_0")
    for name, values in (("scene", scene), ("link", link)):
        for key, value in values.items():
            made[name].params[key].set_value(value)
    graph.rewrite()
    graph.validate()
    for block in made.values():
        ast.parse(block.templates.render("var_make" if block.is_variable else "make"))
        for callback in block.get_callbacks():
            ast.parse(callback)
    found = [message for block in made.values() for _, message in block.iter_error_messages()]
    return [message for message in found if "not connected" not in message]


for scene in (
    {"source": "given"},
    {"source": "random", "absorption": "False"},
    {"source": "file", "file": sys.argv[1]},
):
    assert complaints(scene) == [], complaints(scene)
assert any("antennas" in message for message in complaints({}, antennas="1"))
assert any("scene.users" in message for message in complaints({"source": "random", "count": "2"}))
