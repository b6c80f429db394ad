def route(model):
    """The cells that the nominal agent visits if it never slips."""
    x, cells = model.start.argmax(), []
    while x not in model.terminal:
        x = model.transitions[model.nominal.policy[x]][[x]].toarray().argmax()
        cells.append(tuple(model.grid.cells[x]))
        assert len(cells) < model.n_states
    return cells
