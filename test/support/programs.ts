// Calls functions in other processes and threads. Benchmarks import this too, so it must not import vitest.
import { type ChildProcess, fork } from 'node:child_process';
import { fileURLToPath } from 'node:url';

type Handlers = Record<string, (...args: never[]) => unknown>;

/** Calls one of the other side's handlers. */
export type Call<Other extends Handlers = Handlers> = <Name extends keyof Other & string>(
  name: Name,
  ...args: Parameters<Other[Name]>
) => Promise<Awaited<ReturnType<Other[Name]>>>;

interface Note {
  ask?: number;
  name: string;
  args: never[];
  answer?: number;
  value?: unknown;
  error?: string;
}

interface Channel {
  on(event: 'message', listener: (note: Note) => void): unknown;
  on(event: 'exit', listener: () => void): unknown;
}

export interface Program<Other extends Handlers = Handlers> extends AsyncDisposable {
  readonly call: Call<Other>;
  readonly running: boolean;
  signal(signal: NodeJS.Signals): void;
  /** Ends the process with SIGKILL, which also ends a paused one. */
  kill(): Promise<void>;
}

const running = new Set<ChildProcess>();
process.once('exit', () => {
  for (const child of running) child.kill('SIGKILL');
});

/** Answers the calls that arrive on a channel, and makes calls over it. Other messages on it are ignored. */
export function converse<Other extends Handlers>(
  channel: Channel,
  send: (note: object) => void,
  handlers: Handlers = {},
): Call<Other> {
  const waiting = new Map<number, (note: Pick<Note, 'value' | 'error'>) => void>();
  const ended = { error: 'the other side has ended' };
  let asked = 0;
  let open = true;
  channel.on('exit', () => {
    open = false;
    for (const settle of waiting.values()) settle(ended);
  });
  channel.on('message', async (note) => {
    if (note.answer !== undefined) waiting.get(note.answer)?.(note);
    if (note.ask === undefined) return;
    try {
      const handler = handlers[note.name];
      if (!handler) throw new Error(`there is no handler named ${note.name}`);
      send({ answer: note.ask, value: await handler(...note.args) });
    } catch (error) {
      send({ answer: note.ask, error: String(error) });
    }
  });
  return (name, ...args) =>
    new Promise((resolve, reject) => {
      const ask = asked++;
      const settle = ({ value, error }: Pick<Note, 'value' | 'error'>): void => {
        waiting.delete(ask);
        if (error === undefined) resolve(value as never);
        else reject(new Error(`${name}: ${error}`));
      };
      if (!open) return settle(ended);
      waiting.set(ask, settle);
      send({ ask, name, args });
    });
}

/** Starts a program that calls `serveParent`, and waits until it has. */
export async function startProgram<Other extends Handlers>(
  file: URL,
  handlers: Handlers = {},
): Promise<Program<Other>> {
  const execArgv = file.pathname.endsWith('.ts') ? ['--import', 'tsx'] : [];
  const child = fork(fileURLToPath(file), { execArgv, serialization: 'advanced' });
  running.add(child);
  const exited = new Promise((resolve) => child.once('exit', resolve)).then(() => void running.delete(child));
  const kill = (): Promise<void> => {
    child.kill('SIGKILL');
    return exited;
  };
  return new Promise((resolve, reject) => {
    const started = (): void =>
      resolve({
        call,
        get running() {
          return running.has(child);
        },
        signal: (signal) => void child.kill(signal),
        kill,
        [Symbol.asyncDispose]: kill,
      });
    // A send fails only when the process has ended, which rejects the call anyway.
    const call = converse<Other>(child, (note) => child.send(note, () => undefined), { ...handlers, started });
    void exited.then(() => reject(new Error(`${file} ended before it was ready.`)));
  });
}

/** The other half of `startProgram`. The process ends with its parent. */
export function serveParent<Other extends Handlers>(handlers: Handlers): Call<Other> {
  if (!process.connected) process.exit();
  process.once('disconnect', () => process.exit());
  const call = converse<Handlers>(process as Channel, (note) => process.send?.(note, () => undefined), handlers);
  call('started').catch(() => undefined);
  return call as Call<Other>;
}
