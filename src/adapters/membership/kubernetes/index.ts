import type { Membership } from '../../../core/adapters.js';
import { CoveyError } from '../../../core/errors.js';
import { askServer } from '../../shared/deadline.js';
import { digestOf } from '../../shared/digest.js';
import { checkedMembership } from '../../shared/membership-calls.js';
import { type Fields, fieldsOf } from '../../transports/fields.js';
import { Leases } from './leases.js';
import { DNS_LABEL, type KubernetesMembershipOptions, type KubernetesSettings, kubernetesSettings } from './options.js';

const ACCOUNT_FOLDER = '/var/run/secrets/kubernetes.io/serviceaccount';
const ANNOTATION = 'covey-cache/members';
/** Kubernetes allows this much for the keys and values of all an object's annotations. */
const MAX_RECORD_BYTES = 262_144 - ANNOTATION.length;
const MAX_CONFLICTS = 8;

/**
 * Keeps a fleet's record in a Kubernetes Lease. With no options, it uses the pod's service account and namespace.
 * It needs no client library, and holds nothing that must be closed.
 */
export function kubernetesMembership(options: KubernetesMembershipOptions = {}): Membership {
  return leaseMembership(kubernetesSettings(options, ACCOUNT_FOLDER));
}

export function leaseMembership(settings: KubernetesSettings): Membership {
  const leases = new Leases(settings);
  const deadline = { server: leases.label, timeoutMs: settings.timeoutMs };
  // A Lease needs a DNS name. Any other name is replaced by its digest, after one more dot, so that the two cannot collide.
  const nameOf = (fleet: string): string =>
    `${settings.prefix}.${DNS_LABEL.test(fleet) ? fleet : `x.${digestOf(fleet)}`}`;

  /** Whatever else the Lease holds, such as an operator's labels, is written back as it was. */
  function write(name: string, lease: Fields | undefined, record: string, signal: AbortSignal): Promise<boolean> {
    const metadata = fieldsOf(lease?.metadata);
    const annotations = { ...fieldsOf(metadata.annotations), [ANNOTATION]: record };
    if (!lease) return leases.create({ name, annotations }, signal);
    return leases.update(name, { ...lease, metadata: { ...metadata, annotations } }, signal);
  }

  async function swap(
    name: string,
    expected: string | undefined,
    next: string,
    signal: AbortSignal,
  ): Promise<string | undefined> {
    // A conflict means that the write had no effect. It may come from a change that left the record alone.
    for (let conflicts = 0; conflicts < MAX_CONFLICTS; conflicts++) {
      const lease = await leases.get(name, signal);
      if (recordIn(lease) !== expected) return recordIn(lease);
      if (await write(name, lease, next, signal)) return next;
    }
    const text = `something else changed the Lease ${name} during each of ${MAX_CONFLICTS} attempts to write it.`;
    throw new CoveyError('UNAVAILABLE', text);
  }

  return checkedMembership({
    read: (fleet, signal) =>
      askServer({ ...deadline, signal }, async (ended) => recordIn(await leases.get(nameOf(fleet), ended))),
    async swap(fleet, expected, next, signal) {
      const bytes = Buffer.byteLength(next);
      if (bytes > MAX_RECORD_BYTES) {
        throw new CoveyError('TOO_LARGE', `the record has ${bytes} bytes; a Lease holds ${MAX_RECORD_BYTES}.`);
      }
      return askServer({ ...deadline, signal }, (ended) => swap(nameOf(fleet), expected, next, ended));
    },
  });
}

function recordIn(lease: Fields | undefined): string | undefined {
  const record = fieldsOf(fieldsOf(lease?.metadata).annotations)[ANNOTATION];
  return typeof record === 'string' ? record : undefined;
}
