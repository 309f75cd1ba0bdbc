import signal
import threading
import time

from servers import Mosquitto, Server, until
from shakemesh.live.clients.load import messages_of, post_all, publish_all
from shakemesh.live.inputs.broker import Broker
from shakemesh.live.limits import raise_file_limit
from twin import network


def test_every_sensor_on_its_own_connection_while_mqtt_goes_on(tmp_path):
    raise_file_limit()
    table = network(4000)
    with Mosquitto(tmp_path) as broker:
        url = f"127.0.0.1:{broker.port}"
        with Server(tmp_path, "--mqtt", url) as server:
            server.subscribed()
            messages = list(messages_of(table, "http", 1, 4000))
            posted = post_all(server.url, None, messages, [0] * 4000, connections=4000)
            assert sorted(posted.sequence) == list(range(1, 4001))
            # Four times what mosquitto queues for a client that takes 20 at a time.
            publish_all(Broker(url), "shakemesh/reports", list(messages_of(table, "m", 1, 4000)))
            for event in ("http", "m"):
                server.event(event, stations=4000)


def test_overload_is_refused_while_the_dashboard_is_served_and_nothing_is_lost(tmp_path):
    messages, done = list(messages_of(network(1500), "e", 25, 60)), []
    with Server(tmp_path, "--max-queue", 100) as server:
        server.process.send_signal(signal.SIGSTOP)  # so that they surely come all at once
        threading.Thread(
            target=lambda: done.append(post_all(server.url, None, messages, [0] * 60, 60))
        ).start()
        time.sleep(1)
        server.process.send_signal(signal.SIGCONT)
        while not done:
            assert server.http.get("/").status_code == 200
            time.sleep(0.02)
        assert done[0].refusals > 0
        server.event("e", stations=1500)
        until(lambda: f'{{status="429"}} {done[0].refusals}' in server.http.get("/metrics").text)
