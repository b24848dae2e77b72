// A simulated X-ray powder pattern, by the method and the scattering factors of pymatgen's XRDCalculator.

const WAVELENGTH = 1.54184; // Å: Cu Kα
const ANGLES = [5, 90]; // 2θ, in degrees
const SAME_ANGLE = 0.02; // degrees; reflections that are closer make one peak
const WEAKEST = 0.1; // of 100
const N_INDEXED = 5;
const MOST_TERMS = 2e8; // reflections times atoms: a few seconds

/** The peaks as { angle, intensity, spacing, hkl }, or null if a scattering factor is lacking or the cell is huge. */
function powderPeaks({ lattice, numbers, places, axes = OWN_AXES }) {
  const elements = [...new Set(numbers)];
  if (elements.some((z) => !page.elements[z].scattering)) return null;
  const [least, most] = ANGLES.map((angle) => (2 * Math.sin((angle * Math.PI) / 360)) / WAVELENGTH);
  const [steps, [nh, nk, nl]] = [reciprocal(lattice), lattice.map((axis) => Math.floor(most * length(axis)))];
  if (4 * nh * nk * nl * Math.max(numbers.length, 200) > MOST_TERMS) return null;
  const reflections = [];
  // By Friedel's law, half of reciprocal space is enough.
  for (let h = 0; h <= nh; h++) for (let k = h ? -nk : 0; k <= nk; k++) for (let l = h || k ? -nl : 1; l <= nl; l++) {
    const g = length(times([h, k, l], steps));
    if (g < least || g > most) continue;
    const factors = [];
    for (const z of elements) factors[z] = scatteringFactor(z, (g / 2) ** 2);
    let [real, imaginary] = [0, 0];
    places.forEach((place, n) => {
      const phase = 2 * Math.PI * (h * place[0] + k * place[1] + l * place[2]);
      real += factors[numbers[n]] * Math.cos(phase);
      imaginary += factors[numbers[n]] * Math.sin(phase);
    });
    const theta = Math.asin((WAVELENGTH * g) / 2);
    const lorentzPolarisation = (1 + Math.cos(2 * theta) ** 2) / (Math.sin(theta) ** 2 * Math.cos(theta));
    reflections.push({
      angle: (360 * theta) / Math.PI,
      intensity: (real ** 2 + imaginary ** 2) * lorentzPolarisation,
      spacing: 1 / g,
      hkl: axes.map((axis) => Math.round(dot(axis, [h, k, l]))),
    });
  }
  return mergedPeaks(reflections);
}

/** `s2` is (sin θ / λ)², in 1/Å². */
function scatteringFactor(z, s2) {
  return z - 41.78214 * s2 * page.elements[z].scattering.reduce((sum, [a, b]) => sum + a * Math.exp(-b * s2), 0);
}

function mergedPeaks(reflections) {
  const strongest = reflections.reduce((most, each) => Math.max(most, each.intensity), 0);
  const groups = [];
  for (const each of reflections.filter((r) => r.intensity > 1e-7 * strongest).sort((a, b) => a.angle - b.angle)) {
    if (groups.length && each.angle - groups.at(-1)[0].angle < SAME_ANGLE) groups.at(-1).push(each);
    else groups.push([each]);
  }
  const peaks = groups.map((group) => {
    const most = Math.max(...group.map((each) => each.intensity));
    const chief = group.filter((each) => each.intensity > 0.9 * most);
    const hkl = chief.flatMap((each) => [each.hkl, each.hkl.map((n) => -n)]).sort(plainerFirst)[0];
    return { ...chief[0], hkl, intensity: group.reduce((sum, each) => sum + each.intensity, 0) };
  });
  const highest = peaks.reduce((most, each) => Math.max(most, each.intensity), 0);
  for (const peak of peaks) peak.intensity *= 100 / highest;
  return peaks.filter((peak) => peak.intensity >= WEAKEST);
}

/** Of equivalent indices, those with the fewest signs and the largest h, k and l in turn. */
function plainerFirst(a, b) {
  const nNegative = (hkl) => hkl.filter((n) => n < 0).length;
  return nNegative(a) - nNegative(b) || b[0] - a[0] || b[1] - a[1] || b[2] - a[2];
}

/** One crystal's pattern, or those of several one above the other. Null if there is none. */
function powderFigure(crystals) {
  const patterns = crystals
    .map((crystal) => ({ crystal, peaks: crystal.structure && powderPeaks(crystal.structure) }))
    .filter(({ peaks }) => peaks?.length);
  if (!patterns.length) return null;
  const [traces, annotations] = [[], []];
  patterns.forEach(({ crystal, peaks }, n) => {
    const [color, base] = [COLOURS[crystals.indexOf(crystal)], 125 * (patterns.length - 1 - n)];
    const indices = (peak) => peak.hkl.join(" ").replaceAll("-", "−");
    traces.push({
      x: [ANGLES[0], ...peaks.flatMap(({ angle }) => [angle, angle, angle]), ANGLES[1]],
      y: [base, ...peaks.flatMap(({ intensity }) => [base, base + intensity, base]), base],
      mode: "lines", line: { color, width: 1.3, simplify: false }, hoverinfo: "skip",
    }, {
      x: peaks.map(({ angle }) => angle),
      y: peaks.map(({ intensity }) => base + intensity),
      text: peaks.map((p) => `(${indices(p)}) at ${p.angle.toFixed(2)}°<br>d = ${p.spacing.toFixed(3)} Å, intensity ${p.intensity.toFixed(1)}`),
      mode: "markers", marker: { color, opacity: 0 }, hoverinfo: "text",
    });
    const indexed = [];
    for (const peak of peaks.toSorted((a, b) => b.intensity - a.intensity)) {
      if (indexed.length < N_INDEXED && indexed.every((other) => Math.abs(other.angle - peak.angle) > 7)) indexed.push(peak);
    }
    const label = { showarrow: false, yanchor: "bottom", font: { size: 10, color: "#5b6774" } };
    annotations.push(...indexed.map((peak) => ({ ...label, x: peak.angle, y: base + peak.intensity, text: indices(peak) })));
    if (crystals.length > 1) {
      const text = `#${crystal.rank} ${forPlotly(crystal.name)}`;
      annotations.push({ ...label, xref: "paper", x: 1, y: base + 80, xanchor: "right", text, font: { size: 13, color } });
    }
  });
  const layout = {
    annotations, font: FONT, showlegend: false, height: 110 + 120 * patterns.length,
    margin: { l: 46, r: 10, t: 8, b: 42 }, dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    xaxis: { title: { text: "2θ (degrees, Cu Kα)" }, range: ANGLES, ticks: "outside", showgrid: false },
    yaxis: {
      title: { text: "Intensity" }, range: [-2, 125 * patterns.length - 8], fixedrange: true,
      showgrid: false, zeroline: false, showticklabels: patterns.length === 1,
    },
  };
  const plot = make("div", { className: "powder", role: "img", ariaLabel: "Simulated powder pattern" });
  plot.style.height = `${layout.height}px`;
  // Plotly measures its element, so the caller draws it once that is on the page.
  plot.draw = () => Plotly.newPlot(plot, traces, layout, { displayModeBar: false, responsive: true, showTips: false });
  return plot;
}
