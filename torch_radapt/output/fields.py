def mesh_figure(s):
    from matplotlib.figure import Figure
    return Figure()
