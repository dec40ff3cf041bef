"""Tables as people save them, to named series: file, cells, layout, then what to cluster."""
