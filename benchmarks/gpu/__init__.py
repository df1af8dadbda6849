"""admjax on a GPU, beside hand-written loops and bare products."""
