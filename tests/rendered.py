"""What is wrong with a figure as it is drawn, found with nothing from the package."""

import itertools
from unittest import mock

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text


def drawn_texts(figure):
    """Draw the figure. Return the box of each text that appeared, and the renderer."""
    canvas, boxes, draw = FigureCanvasAgg(figure), {}, Text.draw

    def recording(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            boxes[text] = text.get_window_extent(renderer).frozen()

    with mock.patch.object(Text, "draw", recording):
        canvas.draw()
    return boxes, canvas.get_renderer()


def ink_of_data(panel, renderer):
    """Return which pixels a panel's data and curves colour, with the bottom row first."""
    renderer.clear()
    for each in (*panel.lines, *panel.collections):
        if each.get_transform() == panel.transData:
            each.draw(renderer)
    for each in panel.patches:
        if each.get_data_transform() == panel.transData:
            each.draw(renderer)
    return np.asarray(renderer.buffer_rgba())[::-1, :, 3] > 0


def holds(outer, inner):
    return (inner.min > outer.min - 1).all() and (inner.max < outer.max + 1).all()


def meet(one, other):
    return one.padded(-0.5).overlaps(other.padded(-0.5))


def faults(figure):
    """Return a sentence for each text that is clipped or collides, and each legend that covers anything."""
    boxes, renderer = drawn_texts(figure)
    found = [f"{text} is clipped" for text, box in boxes.items() if not holds(figure.bbox, box)]
    for (one, box), (other, other_box) in itertools.combinations(boxes.items(), 2):
        is_mplhep_s = all(type(each).__module__.startswith("mplhep") for each in (one, other))
        if meet(box, other_box) and not is_mplhep_s:
            found.append(f"{one} meets {other}")
    for one, other in itertools.combinations(figure.axes, 2):
        if meet(one.bbox, other.bbox):
            found.append(f"{one} meets {other}")
    for panel in figure.axes:
        inside = {
            text: box
            for text, box in boxes.items()
            if text in panel.texts or (text.axes is panel and holds(panel.bbox, box))
        }
        if legend := panel.get_legend():
            inside[legend] = legend.get_window_extent(renderer)
            if not holds(panel.bbox, inside[legend]):
                found.append(f"the legend leaves {panel}")
        own = {*inside, *(legend.findobj(Text) if legend else ())}
        found += [
            f"{text} reaches into {panel}"
            for text, box in boxes.items()
            if text not in own and meet(box, panel.bbox.padded(-1))
        ]
        ink = ink_of_data(panel, renderer) if inside else None
        for each, box in inside.items():
            left, bottom, right, top = np.maximum(box.extents, 0).round().astype(int)
            if ink[bottom:top, left:right].any():
                found.append(f"{each} covers data in {panel}")
    return found
