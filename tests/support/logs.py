from mcap.reader import make_reader


def official(path):
    """A whole log's (log time, topic, payload), by the MCAP project's reader."""
    with path.open("rb") as file:
        messages = make_reader(file, validate_crcs=True).iter_messages(log_time_order=False)
        return [(each.log_time, channel.topic, each.data) for _, channel, each in messages]
