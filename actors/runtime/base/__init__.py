"""What every other part of the runtime uses: the mailbox, timers, tasks and the clock."""
