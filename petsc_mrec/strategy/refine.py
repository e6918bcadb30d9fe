def where_it_pays(task, outcome):
    return outcome


def resolve(task, dictionary):
    from ..dictionaries import Matrices

    return Matrices(task.layout, dictionary) if isinstance(dictionary, (list, tuple)) else dictionary
