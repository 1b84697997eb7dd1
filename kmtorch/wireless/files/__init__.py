"""Users' files: channels, ray traces, antenna arrays, beam sweeps and measurements."""
