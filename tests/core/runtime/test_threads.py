import multiprocessing
import threading

import numpy as np
import pytest

import shakemesh as sm
from twin import TOKYO, mapped, network

MESH = sm.Mesh.from_bbox(TOKYO, "jis-250m")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_while_another_thread_kriges_can_krige_and_use_that_engine():
    table, engine, done = network(300), sm.Engine(MESH, method="kriging"), threading.Event()
    readings, expected = sm.read_observations(table), mapped(table, MESH, method="kriging").si
    engine.update(readings)

    def krige():
        while not done.is_set():
            engine.update(readings)

    def child():
        np.testing.assert_array_equal(mapped(table, MESH, method="kriging").si, expected)
        np.testing.assert_array_equal(engine.snapshot().si, expected)

    thread = threading.Thread(target=krige)
    thread.start()
    try:
        for _ in range(5):
            process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
            process.start()
            process.join(60)
            process.kill()
            assert process.exitcode == 0
    finally:
        done.set()
        thread.join()
