"""Times us beside our peers, interleaved in one run. A time includes all set-up."""
