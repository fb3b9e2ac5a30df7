"""The checker. It imports nothing from the bridge. A run fails, by each module, if:

    values    A good value was not held by the device within its stated `age`, or is from before a write
              that had been confirmed.
    writes    A device takes a value twice, out of order, after exception 01, 06 or 0A, or after the
              client's answer. A request starts after its deadline, or after its client left. A write
              succeeds that the device never took.
    failsafe  It trips while its client is talking or waiting. A live device is not safe soon after the
              silence, or by the end of a stop or of the reload that removes it.
    recipes   A furnace is started on a mixture, twice for one recipe, or after a Stop or its failsafe. Its
              program changes while it runs. A recipe ends neither whole, nor undone, nor in state 5 with an
              event. A Stop is turned away.
    outputs   A scan of an output map waits or is refused. A value goes out of order, after it has expired,
              or twice without a reason. `write_state` is 1 while the device holds another value. A live
              device never gets a standing value.
    slave     The bridge speaks on a serial master's line unasked, twice, too soon or after `reply_within`,
              or leaves a sound request unanswered.
    starts    A machine takes a Run, a reset or a Stop that nobody asked for, or a Run after a later Stop. A
              request to start or stop a live machine comes to nothing, or a silent PLC's machines get no
              Stop. A mixture is not reported. A standing value reaches another machine. A harmless reload
              is refused, or a dangerous one taken.
    progress  A request that names only live devices fails, or a live device is left out of a write, with
              no reason from `excuses`. An exception code does not fit its cause.
    waits     A live device waits too long for a poll or an answer, or loses its quality. A polled map is
              held up or fails as a whole. A request gets no answer. The bridge logs an internal error, or
              hangs.

A failing test prints the site, the faults, and the last 6 s before the first violation. `>>` is a request on
a line, and `<<` a reply. `plc#2` is that client's second connection. First decide from the docs whether the
bridge or the rule is wrong. Keep a fault that you have mended as a scenario, since a seed draws another plant
when a feature changes.
"""
