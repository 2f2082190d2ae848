import type { Socket } from 'node:net';
import { CoveyError } from '../../../core/errors.js';
import { outsideCalls } from '../../../runtime/call-context.js';
import { errnoOf } from '../../shared/file-system/errno.js';
import { plainAddress } from '../access.js';
import { clientLeft } from '../sending.js';
import type { ServerSettings } from '../settings.js';
import { type Command, ControlChannel, type Reply } from './control-channel.js';
import { DataChannel, type DataSettings } from './data-channel.js';
import { type CommandContext, FileCommands } from './file-commands.js';

const MAX_FAILED_LOGINS = 3;
const IDLE_MS = 300_000;
const FEATURES = ['EPSV', 'PASV', 'MDTM', 'SIZE', 'REST STREAM', 'TVFS', 'UTF8'];
const BEFORE_LOGIN = ['USER', 'PASS', 'QUIT', 'FEAT', 'OPTS', 'SYST', 'NOOP', 'HELP', 'AUTH'];
const NEED_ARGUMENT = ['USER', 'CWD', 'XCWD', 'RETR', 'SIZE', 'MDTM', 'TYPE', 'MODE', 'STRU', 'OPTS', 'SITE'];
const TRANSFERS = ['RETR', 'LIST', 'NLST', 'MLSD'];
const CHANGES = ['STOR', 'STOU', 'APPE', 'DELE', 'MKD', 'XMKD', 'RMD', 'XRMD', 'RNFR', 'RNTO', 'MFMT'];
const STALE = 'This mirror cannot reach its directory server, so listings may be old.';

type Login = { phase: 'unnamed' } | { phase: 'named'; user: string } | { phase: 'in'; user: string };
type Handler = (command: CommandContext) => Reply | Promise<Reply>;

/** One client of the FTP server. Its commands run one at a time, in order. */
export class ClientSession {
  readonly #settings: ServerSettings;
  readonly #socket: Socket;
  readonly #address: string;
  readonly #control: ControlChannel;
  readonly #data: DataChannel;
  readonly #files: FileCommands;
  readonly #handlers: Map<string, Handler>;
  #login: Login = { phase: 'unnamed' };
  #failedLogins = 0;
  #running: AbortController | undefined;

  constructor(socket: Socket, settings: ServerSettings & DataSettings) {
    this.#settings = settings;
    this.#socket = socket;
    this.#address = plainAddress(socket.remoteAddress ?? '');
    this.#control = new ControlChannel(socket, () => this.#running?.abort(new CoveyError('CLOSED', 'ABOR was sent.')));
    this.#data = new DataChannel(socket, settings);
    this.#files = new FileCommands(settings);
    this.#handlers = new Map(Object.entries(this.#commands(this.#files)));
  }

  async run(): Promise<void> {
    const socket = this.#socket;
    if (!this.#settings.access.admits(socket.remoteAddress))
      return this.#control.end([421, 'Your address is not allowed.']);
    socket.once('close', () => this.#running?.abort(clientLeft()));
    socket.setTimeout(IDLE_MS).on('timeout', () => {
      if (this.#running) return;
      this.#control.reply([421, 'Idle for too long.']);
      socket.destroy();
    });
    this.#control.reply([220, 'Covey mirror, read-only.']);
    for (;;) {
      const command = await this.#control.next();
      if (!command) break;
      // A fresh async context, so that an `enterWith` in the origin does not last into the next command.
      const reply = await outsideCalls(() => this.#execute(command));
      this.#control.reply(reply);
      if (reply[0] === 221 || reply[0] === 421) break;
    }
    this.#data.close();
    this.#control.end();
  }

  #commands(files: FileCommands): Record<string, Handler> {
    const only = (pattern: RegExp): Handler => {
      return ({ argument }) => (pattern.test(argument) ? [200, 'OK.'] : [504, 'That setting is not supported.']);
    };
    return {
      USER: ({ argument }) => this.#user(argument),
      PASS: ({ argument }) => this.#password(argument),
      QUIT: () => [221, 'Goodbye.'],
      NOOP: () => [200, 'OK.'],
      SYST: () => [215, 'UNIX Type: L8'],
      FEAT: () => [211, 'Features:', ...FEATURES, files.factsFeature, 'End.'],
      HELP: () => [214, 'Commands:', [...this.#handlers.keys()].join(' '), 'SITE EDGES ranks the mirrors.'],
      OPTS: ({ argument }) => this.#setOption(argument),
      ALLO: () => [202, 'No room is needed.'],
      ACCT: () => [202, 'No account is needed.'],
      // Bytes go out unchanged in either type, so that SIZE and REST always hold.
      TYPE: only(/^(I|L 8|A|A N)$/i),
      MODE: only(/^S$/i),
      STRU: only(/^F$/i),
      PASV: () => this.#data.prepare('PASV'),
      EPSV: ({ argument }) => this.#data.extendedPassive(argument),
      ABOR: () => this.#abort(),
      STAT: (command) => (command.argument === '' ? this.#status() : files.status(command)),
      SITE: ({ argument }) => (/^EDGES$/i.test(argument) ? this.#edges() : [504, 'The only SITE command is EDGES.']),
      PWD: () => files.printDirectory(),
      CWD: (command) => files.changeDirectory(command),
      XPWD: () => files.printDirectory(),
      XCWD: (command) => files.changeDirectory(command),
      XCUP: (command) => files.changeDirectory({ ...command, argument: '..' }),
      CDUP: (command) => files.changeDirectory({ ...command, argument: '..' }),
      SIZE: (command) => files.size(command),
      MDTM: (command) => files.modificationTime(command),
      MLST: (command) => files.facts(command),
      REST: (command) => files.restart(command),
      RETR: (command) => files.retrieve(command),
      LIST: (command) => files.list(command, 'LIST'),
      NLST: (command) => files.list(command, 'NLST'),
      MLSD: (command) => files.list(command, 'MLSD'),
    };
  }

  async #execute({ verb, argument }: Command): Promise<Reply> {
    if (this.#login.phase !== 'in' && !BEFORE_LOGIN.includes(verb)) return [530, 'Log in with USER and PASS first.'];
    if (CHANGES.includes(verb)) return [550, 'This mirror is read-only.'];
    if (verb === 'PORT' || verb === 'EPRT') return [502, 'Use passive mode.'];
    const handler = this.#handlers.get(verb);
    if (!handler) return [502, 'That command is not supported.'];
    if (argument === '' && NEED_ARGUMENT.includes(verb)) return [501, `${verb} needs an argument.`];
    const isTransfer = TRANSFERS.includes(verb);
    if (isTransfer && !this.#data.prepared) return [425, 'Send PASV or EPSV first.'];

    const running = new AbortController();
    const { signal } = running;
    let bytes = 0;
    let began = false;
    const transmit: CommandContext['transmit'] = async (note, chunks) => {
      began = true;
      this.#control.reply([150, note]);
      await this.#data.transmit(chunks, running, (length) => {
        if (verb === 'RETR') bytes += length;
      });
      return [226, verb !== 'RETR' && this.#settings.isStale() ? `Done. ${STALE}` : 'Done.'];
    };
    let reply: Reply;
    let error: unknown;
    this.#running = running;
    try {
      reply = await handler({ argument, signal, transmit });
    } catch (thrown) {
      error = signal.aborted ? signal.reason : thrown;
      reply = began || signal.aborted ? [426, 'The transfer was cut short.'] : refusalFor(error);
      running.abort(error);
    }
    this.#running = undefined;
    if (began) this.#data.close();
    if (isTransfer) this.#record(verb, this.#files.absolute(argument), reply, { bytes, error });
    return reply;
  }

  #setOption(argument: string): Reply {
    const facts = /^MLST(?: (.*))?$/i.exec(argument);
    if (facts) return this.#files.selectFacts(facts[1] ?? '');
    return /^UTF8 ON$/i.test(argument) ? [200, 'OK.'] : [501, 'That option is not supported.'];
  }

  #user(user: string): Reply {
    this.#login = { phase: 'named', user };
    return [331, this.#settings.access.needsLogin ? 'Send the password.' : 'Any password will do.'];
  }

  #password(password: string): Reply {
    if (this.#login.phase !== 'named') return [503, 'Send USER first.'];
    const { user } = this.#login;
    if (this.#settings.access.accepts(user, password)) {
      this.#login = { phase: 'in', user };
      return this.#settings.isStale() ? [230, STALE, 'Logged in.'] : [230, 'Logged in.'];
    }
    const reply: Reply =
      ++this.#failedLogins < MAX_FAILED_LOGINS ? [530, 'Login incorrect.'] : [421, 'Too many tries.'];
    this.#record('PASS', '', reply, { bytes: 0 });
    this.#login = { phase: 'unnamed' };
    return reply;
  }

  #abort(): Reply {
    this.#data.close();
    return [226, 'Nothing is being sent now.'];
  }

  #status(): Reply {
    const { mounts = [], ...counters } = this.#settings.origin.status?.() ?? {};
    const lines = Object.entries(counters).map(([name, value]) => `${name} ${value ?? '-'}`);
    return [
      211,
      'Status:',
      ...lines,
      ...mounts.map(({ path, state }) => `mount ${JSON.stringify(path)} ${state}`),
      'End.',
    ];
  }

  #edges(): Reply {
    const lines = (this.#settings.origin.edges?.() ?? []).map(
      ({ id, url = '-', roundTripMs, users, load }) => `${id} ${url} ${roundTripMs.toFixed(1)} ${users} ${load}`,
    );
    return [200, 'Edges, best first (id, URL, round trip in ms, users, load):', ...lines, 'End.'];
  }

  #record(method: string, path: string, [status]: Reply, outcome: { bytes: number; error?: unknown }): void {
    const user = this.#settings.access.needsLogin && this.#login.phase !== 'unnamed' ? this.#login.user : undefined;
    this.#settings.record({ address: this.#address, user, method, path, status, ...outcome });
  }
}

/**
 * The reply to a failed command. A 4xx code tells a client to retry, so an unreachable origin does not look like a
 * missing file.
 */
function refusalFor(error: unknown): Reply {
  if (errnoOf(error) === 'NOT_FOUND') return [550, 'No such file or directory.'];
  if (errnoOf(error) === 'FORBIDDEN') return [550, 'Permission denied.'];
  return [451, 'The source of that file is out of reach. Try again later.'];
}
