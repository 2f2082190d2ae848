import { constants } from 'node:os';
import { Dealer } from './dealer.js';
import { Fleet } from './fleet.js';
import { formatCount } from './numbers.js';
import { checkPlotFile, writePlot } from './plot.js';
import { Recording } from './recording.js';
import { fileWorkload, generatedWorkload, type Request, type Workload } from './requests.js';
import { formatResults, type Result } from './result.js';
import { SeparateLrus } from './separate-lrus.js';
import { parseSettings, type Settings, USAGE } from './settings.js';
import { Source } from './source.js';

const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
const FILE_READS_PER_ORDER = 4;

/** `covey replay`. Standard output gets the result alone; progress goes to standard error. */
export async function run(args: string[]): Promise<number> {
  const settings = parseSettings(args, process.env);
  if (settings === 'help') {
    console.log(USAGE);
    return 0;
  }
  const { file, nodes, sizes, plot } = settings;
  if (plot !== undefined) await checkPlotFile(plot);
  using workload = file === undefined ? generatedWorkload() : await fileWorkload(file, settings.trace, settings.writes);
  await using recording = sizes.length > 1 ? await Recording.open() : undefined;
  const processes = nodes === 1 ? '1 process' : `${nodes} processes`;
  const results: Result[] = [];
  for (const entries of sizes) {
    console.error(`Replaying ${workload.description} on ${processes} of ${formatCount(entries)} entries`);
    const requests = results.length > 0 ? recording?.play() : recording?.record(workload.requests);
    results.push(await replay(workload, requests ?? workload.requests, entries, settings));
  }
  console.log(settings.json ? JSON.stringify(sizes.length > 1 ? results : results[0]) : formatResults(results));
  if (plot !== undefined) await writePlot(plot, results, workload.name);
  return results.every(({ staleReads }) => staleReads === 0) ? 0 : 1;
}

/** Replays `requests` on a new fleet of one size. */
async function replay(
  workload: Workload,
  requests: AsyncIterable<Request> | Iterable<Request>,
  entries: number,
  { nodes, limit }: Settings,
): Promise<Result> {
  const source = new Source();
  await using fleet = new Fleet(nodes, source);
  using _signals = stopOnSignals(fleet);
  await fleet.join(entries, !workload.hasWrites);
  // With writes, reads are not batched. A read must reflect the writes that ended before its batch was sent, so the
  // later reads of a batch would be judged too leniently.
  const dealer = new Dealer(fleet.members, source, workload.hasWrites ? 1 : FILE_READS_PER_ORDER);
  const separate = new SeparateLrus(nodes, entries);
  const pooled = new SeparateLrus(1, nodes * entries);
  const startMs = performance.now();
  using _progress = showProgress(dealer);
  for await (const request of requests) {
    await dealer.deal(request);
    separate.serve(request);
    pooled.serve(request);
    if (dealer.requests === limit) break;
  }
  await dealer.finish();
  return {
    nodes,
    entries,
    requests: dealer.requests,
    writes: dealer.writes,
    writesAsReads: workload.writesAsReads(),
    ...dealer.counts,
    seconds: Math.round(performance.now() - startMs) / 1000,
    latencyMs: {
      localHits: dealer.latencyMs('localHits'),
      peerHits: dealer.latencyMs('peerHits'),
      loads: dealer.latencyMs('loads'),
    },
    separateLrus: separate.counts,
    pooledLruLoads: pooled.counts.loads,
    notes: workload.notes(),
  };
}

/** One line that is rewritten on a terminal; elsewhere, a line every few seconds. */
function showProgress(dealer: Dealer): Disposable {
  const clearLine = process.stderr.isTTY ? '\r\x1b[K' : '';
  const show = (): void => {
    const line = `${formatCount(dealer.requests)} requests, ${formatCount(dealer.counts.loads)} loads`;
    process.stderr.write(clearLine ? clearLine + line : `${line}\n`);
  };
  const timer = setInterval(show, clearLine ? 200 : 2000);
  return {
    [Symbol.dispose]() {
      clearInterval(timer);
      process.stderr.write(clearLine);
    },
  };
}

/** Exits as soon as the nodes are gone, for the replay may be waiting on input that never comes. */
function stopOnSignals(fleet: Fleet): Disposable {
  const stop = (signal: NodeJS.Signals): void => {
    void fleet[Symbol.asyncDispose]().then(() => process.exit(128 + constants.signals[signal]));
  };
  for (const signal of STOP_SIGNALS) process.on(signal, stop);
  return {
    [Symbol.dispose]() {
      for (const signal of STOP_SIGNALS) process.off(signal, stop);
    },
  };
}
