"""Live waveforms: from SeedLink's records to the reports that the service journals.

Records are measured in processes of their own, so that thousands a second never wait for the
compute loop's GIL, nor it for theirs. `messages.py` has all that passes between the two sides.

In the service:
    feed           the servers and the stations that are asked for
    link           starts the processes, journals their peaks, and tells them the open events
    parts          which process has which stations
    feed_health    what the status and the log say

In a process, in the order in which a record goes through them:
    worker         the threads
    client         the bytes of the protocol
    connection     one server, and the handshake with it
    resumption     where each stream has got to
    network        all the process's sensors (`sensor.py`)
    track          one sensor's records, measured by `waveforms/streaming/`
    event_part     that sensor's peaks over a whole event
    recorder       its raw records on disk
"""
