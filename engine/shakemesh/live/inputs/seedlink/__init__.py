"""Live waveforms: from SeedLink's records to the reports that the service journals.

Records are measured in processes of their own, so that thousands a second never wait for the
compute loop's GIL, nor it for theirs. `messages.py` has all that passes between the two sides.

In the service:
    feed           the servers and the stations that are asked for, and which process has which
    link           starts the processes, journals their peaks, tells them the open events, and
                   keeps their health for the status and the log

In a process, in the order in which a record goes through them:
    worker         the threads
    connection     one server: the bytes of the protocol, and the handshake
    resumption     where each stream has got to
    network        all the process's sensors
    track          one sensor's records, measured by `waveforms/streaming/`
    event_part     that sensor's peaks over a whole event, and its raw records on disk
"""
