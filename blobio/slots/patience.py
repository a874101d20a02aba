"""How long a client waits, in seconds, for a server that the others have outrun."""

# For the last answers to a survey. Leaving a server out costs a write more than it costs a read.
READ = 0.1
WRITE = 2.0
IN_DOUBT = 3.0  # when those servers could hold a newer version
WITH_NOTHING = 10.0  # when no version can be recovered without them

BLOCKS = 0.1  # and twice what the others took, before another share is asked for instead
SENDING = 2.0  # for a server to take its share, and again for it to answer

# For a version that is half written to be finished, before its writer is taken to be dead.
RIVAL_OF_READER = 0.5
RIVAL_OF_WRITER = 2.0
LAST_CALLS = 0.2  # once its version is chosen
