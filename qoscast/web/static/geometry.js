// From the network's coordinates to the page's.

const MOST_STRETCH = 1.7;
const LARGEST_SPACED = 500;
const LARGEST_UNTANGLED = 60;
const ROUNDS = 60;

// Fills the box, then nudges switches off each other and off links that are not theirs.
export function arrange({ switches, links, hosts }, width, height, unit) {
  const letters = Math.min(15, Math.max(3, ...hosts.map((host) => host.name.length)));
  const side = Math.min(width / 5, 1.5 * unit + (letters + 4) * Math.max(7.5, 0.52 * unit)); // Room for the hosts.
  const edge = Math.max(2.8 * unit, 30);
  const [xs, ys] = [switches.map((each) => each.x), switches.map((each) => each.y)];
  const [spanX, spanY] = [xs, ys].map((axis) => Math.max(...axis) - Math.min(...axis) || 1e-9);
  const [fitX, fitY] = [(width - 2 * side) / spanX, (height - 2 * edge) / spanY];
  const [scaleX, scaleY] = [Math.min(fitX, fitY * MOST_STRETCH), Math.min(fitY, fitX * MOST_STRETCH)];
  const points = new Map(
    switches.map(({ name, x, y }) => [name, { x: width / 2 + (x - 0.5) * scaleX, y: height / 2 - (y - 0.5) * scaleY }]),
  );
  const all = [...points.values()];
  const segments = all.length > LARGEST_UNTANGLED ? [] : links.map(({ a, b }) => [points.get(a), points.get(b)]);
  const room = Math.min(0.62 * Math.sqrt((width * height) / all.length), 7 * unit);
  for (let round = 0; round < ROUNDS && all.length <= LARGEST_SPACED; round++) {
    all.forEach((point, index) => {
      for (let other = index + 1; other < all.length; other++) repel(point, all[other], room);
      for (const [a, b] of segments) if (point !== a && point !== b) repel(point, nearestOn(a, b, point), 1.9 * unit);
      point.x = Math.min(Math.max(point.x, side), width - side);
      point.y = Math.min(Math.max(point.y, edge), height - edge);
    });
  }
  return points;
}

function repel(one, other, room) {
  const [dx, dy] = [one.x - other.x, one.y - other.y];
  if (Math.abs(dx) >= room || Math.abs(dy) >= room) return;
  const distance = Math.hypot(dx, dy);
  if (distance >= room) return;
  const [x, y] = distance < 1e-6 ? [0.6, 0.8] : [dx / distance, dy / distance];
  const push = (room - distance) / 4;
  Object.assign(one, { x: one.x + x * push, y: one.y + y * push });
  Object.assign(other, { x: other.x - x * push, y: other.y - y * push });
}

function nearestOn(a, b, point) {
  const [dx, dy] = [b.x - a.x, b.y - a.y];
  const share = Math.min(1, Math.max(0, ((point.x - a.x) * dx + (point.y - a.y) * dy) / (dx * dx + dy * dy || 1)));
  return { x: a.x + share * dx, y: a.y + share * dy };
}

// How far each link bows, so that parallel ones can be told apart.
export function bows(links) {
  const bundles = new Map();
  for (const link of links) {
    const key = JSON.stringify([link.a, link.b].sort());
    bundles.set(key, [...(bundles.get(key) ?? []), link]);
  }
  const bowed = (link, index, bundle) => [link.id, (index - (bundle.length - 1) / 2) * (link.a < link.b ? 1 : -1)];
  return new Map([...bundles.values()].flatMap((bundle) => bundle.map(bowed)));
}

export class Curve {
  constructor(a, b, bow) {
    this.length = Math.hypot(b.x - a.x, b.y - a.y) || 1;
    this.normal = { x: (a.y - b.y) / this.length, y: (b.x - a.x) / this.length };
    const pull = { x: (a.x + b.x) / 2 + this.normal.x * bow, y: (a.y + b.y) / 2 + this.normal.y * bow };
    this.points = [a, pull, b];
    this.path = `M${a.x} ${a.y}Q${pull.x} ${pull.y} ${b.x} ${b.y}`;
    this.degrees = (Math.atan2(b.y - a.y, b.x - a.x) * 180) / Math.PI;
  }

  at(share) {
    const weights = [(1 - share) ** 2, 2 * share * (1 - share), share ** 2];
    const along = (axis) => this.points.reduce((sum, point, index) => sum + point[axis] * weights[index], 0);
    return { x: along("x"), y: along("y") };
  }
}

// The direction from a switch that is farthest from those already taken.
export function freeAngle(taken) {
  const sorted = taken.map((angle) => (angle + 2 * Math.PI) % (2 * Math.PI)).sort((a, b) => a - b);
  const gaps = sorted.map((angle, index) => [(sorted[index + 1] ?? sorted[0] + 2 * Math.PI) - angle, angle]);
  const [gap, from] = gaps.sort((a, b) => b[0] - a[0])[0] ?? [0, -Math.PI / 2];
  return from + gap / 2;
}
