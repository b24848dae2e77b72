// The files that the page saves: a CSV table, a CIF, and a ZIP archive of CIFs.

// As in storage/disk/spreadsheets.py: a spreadsheet would run a cell that starts so.
const FORMULA_START = /^(\s*[=+\-@＝＋－＠]|[\t\r\n])/;

function save(name, parts, type) {
  const href = URL.createObjectURL(new Blob(parts, { type }));
  make("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function csvCell(value) {
  if (typeof value !== "string") return value ?? "";
  return `"${FORMULA_START.test(value) ? "'" : ""}${value.replaceAll('"', '""')}"`;
}

function saveCsv(crystals) {
  const fields = page.columns.flatMap(({ name, cells }) => [
    [name, ({ place }) => cells[place].value ?? (cells[place].text || null)],
    ...(cells.some((cell) => cell.interval) ? ["lower", "upper"] : []).map((end, n) => (
      [`${name}_${end}`, ({ place }) => cells[place].interval?.[n]]
    )),
  ]);
  fields.push(["cautions", ({ cautions }) => cautions.join(" ")]);
  const rows = [fields.map(([name]) => name), ...crystals.map((crystal) => fields.map(([, read]) => read(crystal)))];
  // The byte order mark tells Excel that this is UTF-8.
  save(`${page.run}.csv`, ["\ufeff", ...rows.map((row) => `${row.map(csvCell).join(",")}\r\n`)], "text/csv");
}

/** The rank keeps apart ids that come out alike. */
function fileStem({ rank, id }) {
  const plain = id.replace(/\.cif\b/gi, "").replace(/[^A-Za-z0-9]+/g, "-").slice(-60).replace(/^-|-$/g, "");
  return `${String(rank).padStart(4, "0")}-${plain || "crystal"}`;
}

/** The very cell that was scored, with every atom listed. */
function cifOf(crystal) {
  const { lattice, numbers, places } = crystal.structure;
  const names = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"];
  const sites = numbers.map((z, n) => {
    const { symbol } = page.elements[z];
    return `${symbol}${n + 1} ${symbol} ${places[n].map((each) => each.toFixed(6)).join(" ")} 1`;
  });
  return [
    `# Rank ${crystal.rank} of matformer run ${page.run}`,
    `data_${fileStem(crystal)}`,
    ...cellParameters(lattice).map((value, n) => `_cell_${names[n]} ${value.toFixed(6)}`),
    "_symmetry_space_group_name_H-M 'P 1'",
    "_symmetry_Int_Tables_number 1",
    "loop_", "_symmetry_equiv_pos_as_xyz", "'x, y, z'",
    "loop_",
    ...["label", "type_symbol", "fract_x", "fract_y", "fract_z", "occupancy"].map((name) => `_atom_site_${name}`),
    ...sites,
    "",
  ].join("\n");
}

const saveCif = (crystal) => save(`${fileStem(crystal)}.cif`, [cifOf(crystal)], "chemical/x-cif");

function saveCifs(crystals) {
  const files = crystals.filter((each) => each.structure).map((each) => [`${fileStem(each)}.cif`, cifOf(each)]);
  const lacking = crystals.filter((each) => !each.structure).map((each) => `${each.rank} ${each.id}\n`);
  if (lacking.length) {
    files.push(["missing.txt", `The page has no structure for these. Use matformer export.\n${lacking.join("")}`]);
  }
  save(`${page.run}-cifs.zip`, zipOf(files), "application/zip");
}

const CRC_TABLE = Uint32Array.from({ length: 256 }, (_, n) => {
  for (let bit = 0; bit < 8; bit++) n = n & 1 ? 0xedb88320 ^ (n >>> 1) : n >>> 1;
  return n;
});
const crc32 = (bytes) => ~bytes.reduce((crc, byte) => CRC_TABLE[(crc ^ byte) & 255] ^ (crc >>> 8), -1) >>> 0;

/** The parts of an uncompressed ZIP archive of [name, text] pairs. */
function zipOf(files) {
  const little = (size, ...values) => values.flatMap((value) => Array.from({ length: size }, (_, n) => (value >>> (8 * n)) & 255));
  const now = new Date();
  const date = ((now.getFullYear() - 1980) << 9) | ((now.getMonth() + 1) << 5) | now.getDate();
  const [entries, directory] = [[], []];
  let offset = 0;
  for (const [name, bytes] of files.map((file) => file.map((text) => new TextEncoder().encode(text)))) {
    // The version needed, flags, method, time and date; the checksum and sizes; the lengths of name and extras.
    const header = [...little(2, 20, 0, 0, 0, date), ...little(4, crc32(bytes), bytes.length, bytes.length), ...little(2, name.length, 0)];
    const local = Uint8Array.of(...little(4, 0x04034b50), ...header, ...name);
    entries.push(local, bytes);
    directory.push(Uint8Array.of(...little(4, 0x02014b50), ...little(2, 20), ...header, ...little(2, 0, 0, 0), ...little(4, 0, offset), ...name));
    offset += local.length + bytes.length;
  }
  const size = directory.reduce((sum, each) => sum + each.length, 0);
  const end = [...little(4, 0x06054b50), ...little(2, 0, 0, files.length, files.length), ...little(4, size, offset), ...little(2, 0)];
  return [...entries, ...directory, Uint8Array.from(end)];
}
