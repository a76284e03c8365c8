"""Prints the attitude as it comes. It needs only paho-mqtt and msgpack."""

import msgpack
import paho.mqtt.subscribe


def show(_client: object, _data: object, message: paho.mqtt.client.MQTTMessage) -> None:
    attitude = msgpack.unpackb(message.payload)
    print(attitude["mode"], attitude["ra_deg"], attitude["dec_deg"], flush=True)


paho.mqtt.subscribe.callback(show, "rtattitude/gondola/attitude", hostname="127.0.0.1", port=1883)
