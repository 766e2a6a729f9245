// Zooming and panning. Only positions scale, so zooming in makes room for names.

const MOST_ZOOM = 16;
const DRAG_PIXELS = 5;

export class Viewport {
  zoom = 1;
  #x = 0;
  #y = 0;

  constructor(element, onChange) {
    Object.assign(this, { element, onChange });
    element.addEventListener("wheel", (event) => {
      event.preventDefault();
      const box = element.getBoundingClientRect();
      this.zoomBy(event.deltaY < 0 ? 1.2 : 1 / 1.2, event.clientX - box.left, event.clientY - box.top);
    }, { passive: false });

    let start = null;
    let dragged = false;
    element.addEventListener("pointerdown", (event) => {
      start = { pointerX: event.clientX, pointerY: event.clientY, x: this.#x, y: this.#y };
      dragged = false;
    });
    element.addEventListener("pointermove", (event) => {
      if (!start || !event.buttons) return;
      const [dx, dy] = [event.clientX - start.pointerX, event.clientY - start.pointerY];
      dragged ||= Math.hypot(dx, dy) > DRAG_PIXELS;
      if (dragged) this.#move(start.x + dx, start.y + dy);
    });
    addEventListener("pointerup", () => (start = null));
    // The end of a drag must not cut the link under the pointer.
    element.addEventListener("click", (event) => dragged && event.stopPropagation(), { capture: true });
  }

  project = ({ x, y }) => ({ x: this.#x + x * this.zoom, y: this.#y + y * this.zoom });

  zoomBy(factor, x = this.element.clientWidth / 2, y = this.element.clientHeight / 2) {
    const zoom = Math.min(MOST_ZOOM, Math.max(1, this.zoom * factor));
    const change = zoom / this.zoom;
    this.zoom = zoom;
    this.#move(x - (x - this.#x) * change, y - (y - this.#y) * change);
  }

  #move(x, y) {
    this.#x = Math.min(0, Math.max(x, this.element.clientWidth * (1 - this.zoom)));
    this.#y = Math.min(0, Math.max(y, this.element.clientHeight * (1 - this.zoom)));
    this.onChange();
  }
}
