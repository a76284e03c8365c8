"""Topics, packets, and the MQTT connections and broker that carry them."""
