// Draws each crystal, and turns its views together when one is dragged or gets an arrow key.
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

function turned([x, y, z], across, down) {
  const [right, near] = [x * Math.cos(across) + z * Math.sin(across), z * Math.cos(across) - x * Math.sin(across)];
  return [right, y * Math.cos(down) - near * Math.sin(down), near * Math.cos(down) + y * Math.sin(down)];
}

function draw(canvas, view, axes, reach) {
  const pen = canvas.getContext("2d");
  const scale = canvas.width / (2 * reach);
  const project = (point) => {
    const [x, y, depth] = [0, 1, 2].map((k) => point.reduce((sum, each, n) => sum + each * axes[n][k], 0));
    return [canvas.width / 2 + scale * x, canvas.height / 2 - scale * y, depth];
  };
  const line = (from, to, colour, width) => () => {
    Object.assign(pen, { strokeStyle: colour, lineWidth: width });
    pen.stroke(new Path2D(`M${from[0]} ${from[1]}L${to[0]} ${to[1]}`));
  };
  const ball = ([x, y], radius, colour) => () => {
    const shine = pen.createRadialGradient(x - radius / 3, y - radius / 3, 0, x, y, radius);
    shine.addColorStop(0, "white");
    shine.addColorStop(0.6, colour);
    Object.assign(pen, { fillStyle: shine, strokeStyle: "#1c2530", lineWidth: 1 });
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    pen.fill();
    pen.stroke();
  };
  const [corners, places] = [view.corners.map(project), view.places.map(project)];
  const parts = [
    ...places.map((at, n) => [at[2], ball(at, scale * view.radii[n], view.colours[n])]),
    ...view.bonds.map(([a, b]) => [
      Math.min(places[a][2], places[b][2]) - 0.01,
      line(places[a], places[b], "#aab3bd", 0.14 * scale),
    ]),
  ];
  pen.clearRect(0, 0, canvas.width, canvas.height);
  corners.forEach((corner, n) => {
    for (const bit of [1, 2, 4]) if (!(n & bit)) line(corner, corners[n | bit], "#5b6774", 1.5)();
  });
  parts.sort((a, b) => a[0] - b[0]).forEach(([, paint]) => paint());
}

for (const figure of document.querySelectorAll("figure.crystal")) {
  const canvases = [...figure.querySelectorAll("canvas")];
  const views = canvases.map((canvas) => JSON.parse(canvas.dataset.view));
  const reach = 0.7 + Math.max(...views.flatMap((view) => view.corners.map((at) => Math.hypot(...at))));
  let axes = [[1, 0, 0], [0, 0, -1], [0, 1, 0]]; // where the crystal's x, y and z point
  const turn = (across, down) => {
    axes = axes.map((axis) => turned(axis, across, down));
    canvases.forEach((canvas, n) => draw(canvas, views[n], axes, reach));
  };
  for (const canvas of canvases) {
    canvas.addEventListener("pointerdown", (event) => canvas.setPointerCapture(event.pointerId));
    canvas.addEventListener("pointermove", (event) => {
      if (canvas.hasPointerCapture(event.pointerId)) turn(event.movementX / 80, event.movementY / 80);
    });
    canvas.addEventListener("keydown", (event) => {
      if (!(event.key in ARROWS)) return;
      event.preventDefault();
      turn(...ARROWS[event.key].map((way) => way / 6));
    });
  }
  turn(-0.4, 0.3);
}
