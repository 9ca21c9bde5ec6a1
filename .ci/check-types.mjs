// Type-checks every JavaScript file but those that biome.jsonc exempts. Plain `tsc` cannot: it
// also reports the faults of an excluded file, once a checked file imports it.

import ts from "typescript";

/** @type {ts.FormatDiagnosticsHost} */
const HOST = {
  getCanonicalFileName: (name) => name,
  getCurrentDirectory: ts.sys.getCurrentDirectory,
  getNewLine: () => ts.sys.newLine,
};

/** @param {readonly ts.Diagnostic[]} faults */
function stopOn(faults) {
  if (!faults.length) return;
  ts.sys.write(ts.formatDiagnostics(faults, HOST));
  ts.sys.exit(1);
}

/** @param {string} path */
function readConfig(path) {
  const { config, error } = ts.readConfigFile(path, ts.sys.readFile);
  stopOn(error ? [error] : []);
  return config;
}

/** @type {string[]} */
const patterns = readConfig("biome.jsonc").files.includes;
const exempt = patterns.filter((each) => each.startsWith("!")).map((each) => each.slice(1));
const config = readConfig("tsconfig.json");
const { fileNames, options, errors } = ts.parseJsonConfigFileContent(
  { ...config, exclude: [...config.exclude, ...exempt] },
  ts.sys,
  ts.sys.getCurrentDirectory(),
);
stopOn(errors);

const program = ts.createProgram(fileNames, options);
const faults = fileNames.flatMap((name) =>
  ts.getPreEmitDiagnostics(program, program.getSourceFile(name)),
);
stopOn(ts.sortAndDeduplicateDiagnostics(faults));
ts.sys.write(`No type faults in ${fileNames.length} JavaScript files.\n`);
