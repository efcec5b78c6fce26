import pytest
from gnuradio import gr


@pytest.fixture(autouse=True)
def no_flowgraph_outlives_its_test(monkeypatch):
    """One that a failed test left running would starve all later tests."""
    graphs, start = [], gr.top_block.start

    def noting(graph, *arguments):
        graphs.append(graph._impl)
        start(graph, *arguments)

    monkeypatch.setattr(gr.top_block, "start", noting)
    yield
    for graph in graphs:
        gr.top_block_stop_unlocked(graph)
