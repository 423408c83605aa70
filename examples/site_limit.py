"""The site's limit from MQTT. Change it with: mosquitto_pub -r -t site/limit -m 30"""

from contextlib import suppress

from paho.mqtt import client as mqtt


class SiteLimit:
    def __init__(self, broker, amperes):
        self.amperes = amperes
        host, port = broker.split(":")
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe("site/limit")
        client.on_message = self.changed
        client.connect_async(host, int(port))
        client.loop_start()

    def changed(self, client, userdata, message):
        with suppress(ValueError):
            self.amperes = float(message.payload)

    def __call__(self):
        return self.amperes
