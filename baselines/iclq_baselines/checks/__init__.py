"""The front door: all that is found out by trial about a user's policy and wrappers.

`front_door.prepare` ends in a `Policy`, and in an object that hands out a table of gains or a
controller. What only one method needs is probed when that is chosen, and so still before it
estimates anything. Each probe is a sample, and so has a limit:

    call_form      How the policy is called.              Tries batches of 5 and of 7 rows.
    rows           Whether each row is its own episode.   Sees three early observations.
    live_env       Whether it reads the user's own env.   Moves that to three states.
    short_run      Whether wrappers can work on batches.  Takes up to 64 transitions.
    independence   Whether copies behave as the env does. Replays 8 steps.
                   Whether a hidden regime stays hidden.  Replays about 2,000 steps.
    gain_table     Whether the policy is just a table.    Repeats each question a few times.
    randomness     Whether it samples its actions.        Asks 4 times at 66 sizes, or far from 0.
    training       Whether a model was made for this env. Reads only what SB3 keeps.

A wrapper may show its memory only in states that the short run missed. So unless the user has
asked for batches, `check_no_memory` follows an estimate, and voids it if a wrapper has changed.

Add no probe for a new odd case. Its user can declare a `Policy`, which is called as it says.
"""
