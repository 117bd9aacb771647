"""Tables, figures and VTK files."""
