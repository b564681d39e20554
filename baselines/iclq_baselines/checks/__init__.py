"""What is checked before a gap is trusted. Each check is a sample, and so has a limit.

    training       A model was made for this environment.   Reads only what SB3 keeps.
    rows           Each row of a batch is its own episode.  Sees three early observations.
    live_wrappers  Nothing reads the user's own.            Lasts for the short run.
    short_run      Wrappers on batches agree with stepping. Takes up to 64 transitions.
    episode_ends   Episodes are not chained.                Plays one, of up to 4,096 steps.
    independence   Copies behave as the environment does.   Replays 8 steps.
                   They share no memory and no JAX key.     The same.
                   A vector's environments are alike.       The same, for about 1,000 rows.
                   A hidden regime stays hidden.            Replays about 2,000 steps.
    randomness     The policy does not sample.              Watches the global generators, and
                                                            repeats each question a few times.

A wrapper may show its memory only in states that the short run missed. So
`BatchedWrappers.check_no_memory` follows an estimate, and voids it if a wrapper has changed.
"""
