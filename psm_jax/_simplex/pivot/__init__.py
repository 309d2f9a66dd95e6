"""One pivot of Algorithm 1. Start reading at `step`."""
